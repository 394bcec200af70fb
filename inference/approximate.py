"""Which is nearer the true posterior when the sampler's density is only approximate: its draws, or the plug-in answer?

The tables have 60 centres in two groups, with units or periods whose counts are so small that parabolas fit them
poorly. The truth is NUTS on every site. An error is in the ends of the 95% intervals for the centres' effects, as a
root mean square in posterior sds, or in the lFDR, as a mean absolute difference.
"""

from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import lgmm_ppl as lgmm
from inference.runner import Study, averages
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.posterior import sampling
from lgmm_ppl.posterior.draws import Draws

# By case: the periods, or else the units; the trials in each; and the sd of its own effect on the log-odds
CASES: dict[str, tuple[dict[str, Any], int, float]] = {
    "periods-20": ({"periods": 4}, 20, 0.3),
    "periods-5": ({"periods": 4}, 5, 0.6),
    "units-3": ({"units": 4}, 3, 1.0),
    "units-2": ({"units": 4}, 2, 2.0),
}
BANDS = [0, 0.3, 0.6, 1, 2, np.inf]  # of log_weight_sd


def fitted(case: str, seed: int, centers: int) -> lgmm.Fit:
    layers, trials, unit_sd = CASES[case]
    spread = {"unit_sd": unit_sd} | ({"drift_sd": 0.3, "persistence": 0.9} if "periods" in layers else {})
    mixture: dict[str, Any] = {"weights": [0.7, 0.3], "means": [-2.5, 0.5], "sds": [0.5, 0.5]}
    design: dict[str, Any] = {"centers": centers, "sizes": 1, "beta": [], "columns": {"trials": trials}}
    sim = lgmm.simulate(**mixture, **design, **layers, parameters=spread, seed=seed)
    return lgmm.fit(sim.formula, sim.data, 2, period="period" if "periods" in layers else None)


def sampled(fit: lgmm.Fit, every_site: bool, draws: int) -> Draws:
    with mock.patch.object(sampling, "_needs_every_site", return_value=every_site):
        return lgmm.sample_posterior(fit, draws=draws, predictive=0)


def errors(answer: lgmm.Fit | Draws, truth: Draws) -> dict[str, float]:
    true_ends = view_of(truth).effects[1:]
    sds = np.diff(true_ends, axis=0) / 3.92
    lfdr, true_lfdr = (lgmm.screen(each)["lfdr"] for each in (answer, truth))
    return {
        "ends": np.sqrt(np.mean(((view_of(answer).effects[1:] - true_ends) / sds) ** 2)),
        "lfdr": (lfdr - true_lfdr).abs().mean(),
    }


def replicate(case: str, seed: int, quick: bool) -> dict[str, Any]:
    fit = fitted(case, seed, 12 if quick else 60)
    count = 50 if quick else 450  # too few for a rerun, which would be long
    draws = sampled(fit, every_site=False, draws=count)
    truth = sampled(fit, every_site=True, draws=count)
    measured = {"log_weight_sd": draws.idata.posterior.attrs["log_weight_sd"]}
    measured["truths_r_hat"] = truth.parameters["r_hat"].max()
    answers: dict[str, lgmm.Fit | Draws] = {"draws": draws, "plugin": fit}
    for name, answer in answers.items():
        measured |= {f"{name}_{what}": error for what, error in errors(answer, truth).items()}
    return measured


def summarize(records: pd.DataFrame) -> pd.DataFrame:
    """By band of log_weight_sd."""
    measured = records.filter(regex="_ends|_lfdr")
    bands = pd.cut(records["log_weight_sd"].clip(upper=100), BANDS, include_lowest=True)
    parts = [averages(part.add_suffix(f" in {band}")) for band, part in measured.groupby(bands, observed=True)]
    return pd.concat(parts)


STUDY = Study("approximate", dict.fromkeys(CASES, 10), replicate, summarize)

if __name__ == "__main__":
    STUDY.main()
