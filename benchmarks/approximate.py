"""Which is nearer the true posterior when the sampler's density is only approximate: its draws, or the plug-in answer?

The tables have 60 centres in one group or two, with units or periods whose counts are so small that parabolas fit them
poorly. The truth is NUTS on every site. An error is in the ends of the 95% intervals for the centres' effects, as a
root mean square in posterior sds, or in the lFDR, as a mean absolute difference. Most tables are either fitted well or
have a false mode, so only some of those are compared with the truth.
"""

from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import Study, averages
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.posterior import health, sampling
from lgmm_ppl.posterior.draws import Draws


class Case(NamedTuple):
    """A design of binomial totals."""

    layer: str  # "units" or "periods", of which there are 4
    trials: int  # in each
    unit_sd: float
    means: tuple[float, ...]  # of the components, on the log-odds
    is_informed: bool = False  # whether priors hold the components near their true values, so false modes are rare


CASES = {
    "one-group-units": Case("units", 3, 1.0, (-1.5,)),
    "one-group-periods": Case("periods", 5, 0.5, (-2.5,)),
    "two-groups-units": Case("units", 6, 1.0, (-1.2, 1.2)),
    "two-groups-periods": Case("periods", 8, 0.8, (-1.2, 1.2)),
    "informed-units": Case("units", 2, 1.0, (-2.0, 0.5), is_informed=True),
    "informed-periods": Case("periods", 4, 0.5, (-2.3, 0.0), is_informed=True),
    "informed-rare": Case("periods", 5, 0.5, (-3.0, -1.2), is_informed=True),
}
BANDS = [0, 0.3, 1, 2, 4, 8, np.inf]  # of log_weight_sd. It is infinite if the chains found a false mode
ONE_IN = 6  # most tables are in the first band or infinite, so only one in so many of those is compared
LONGER_WITH_GROUPS = 4  # the truth's chains, in which centres then pass slowly between the groups


def fitted(case: Case, seed: int, centers: int) -> lgmm.Fit:
    count = len(case.means)
    sd = 0.8 / count
    options: dict[str, Any] = {case.layer: 4, "parameters": {"unit_sd": case.unit_sd}}
    if case.layer == "periods":
        options["parameters"] |= {"drift_sd": 0.3, "persistence": 0.9}
    options |= {"weights": [0.7, 0.3] if count > 1 else [1], "means": case.means, "sds": [sd] * count}
    sim = lgmm.simulate(centers=centers, sizes=1, beta=[], columns={"trials": case.trials}, seed=seed, **options)
    priors = None
    if case.is_informed:
        priors = {"means": dist.Normal(np.array(case.means), sd), "sds": dist.LogNormal(np.log(sd), 0.3)}
    return lgmm.fit(sim.formula, sim.data, count, period="period" if case.layer == "periods" else None, priors=priors)


def approximate_draws(fit: lgmm.Fit, count: int) -> Draws:
    with mock.patch.object(sampling, "_needs_every_site", return_value=False):
        return lgmm.sample_posterior(fit, draws=count, predictive=0)


def true_draws(fit: lgmm.Fit, count: int) -> Draws:
    """In one run, so that its cost is known."""
    with (
        mock.patch.object(sampling, "_needs_every_site", return_value=True),
        mock.patch.object(health, "is_affordable", return_value=False),
    ):
        return lgmm.sample_posterior(fit, draws=count, predictive=0)


def errors(answer: lgmm.Fit | Draws, truth: Draws) -> dict[str, float]:
    true_ends = view_of(truth).effects[1:]
    sds = np.diff(true_ends, axis=0) / 3.92
    lfdr, true_lfdr = (lgmm.screen(each)["lfdr"] for each in (answer, truth))
    return {
        "ends": np.sqrt(np.mean(((view_of(answer).effects[1:] - true_ends) / sds) ** 2)),
        "lfdr": (lfdr - true_lfdr).abs().mean(),
    }


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    fit = fitted(CASES[case], seed, 12 if quick else 60)
    count = 50 if quick else 450  # too few for a rerun, which would be long
    draws = approximate_draws(fit, count)
    mismatch = draws.idata.posterior.attrs["log_weight_sd"]
    measured = {"log_weight_sd": mismatch}
    if not (quick or BANDS[1] < mismatch < np.inf or seed % ONE_IN == 0):
        return measured
    has_groups = len(CASES[case].means) > 1
    truth = true_draws(fit, LONGER_WITH_GROUPS * count if has_groups else count)
    measured["truths_r_hat"] = truth.parameters["r_hat"].max()
    answers: dict[str, lgmm.Fit | Draws] = {"draws": draws, "plugin": fit}
    for name, answer in answers.items():
        measured |= {f"{name}_{what}": error for what, error in errors(answer, truth).items()}
    return measured


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    """By band of log_weight_sd: its share of the tables, and the errors in those that were compared."""
    bands = pd.cut(records["log_weight_sd"], BANDS, include_lowest=True)
    errors_in_bands = {}
    for band, part in records.filter(regex="_ends|_lfdr|_r_hat").groupby(bands, observed=True):
        errors_in_bands[f"tables in {band}"] = bands == band
        errors_in_bands |= {f"{name} in {band}": values for name, values in part.dropna(axis=1, how="all").items()}
    return averages(errors_in_bands)


STUDY = Study("approximate", dict.fromkeys(CASES, 10), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
