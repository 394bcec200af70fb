"""`conventional_rules`: the funnel plots and SRTR's rule, which centres are held to today."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats

from lgmm_ppl.errors import InputError, check_between, check_choice, warn
from lgmm_ppl.estimation.estimate import pooled_position
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.totals import Totals
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.screening.funnel.overdispersion import WINSORIZED, RootScale, between_variance
from lgmm_ppl.support.public import public

_SRTR_PRIOR = 2.0  # the shape and rate of the gamma prior in SRTR's rule


@dataclass(frozen=True)
class Conventions:
    """The options of `conventional_rules`, which describes them."""

    benchmark: str = "overall"
    coverage: float = 0.998
    winsorize: float = WINSORIZED
    srtr_thresholds: Sequence[tuple[float, float]] = ((1.2, 0.75), (2.5, 0.1))

    def __post_init__(self) -> None:
        check_choice("benchmark", self.benchmark, ("overall", "offset"))
        check_between("coverage", self.coverage)
        if self.winsorize != 0:
            check_between("winsorize", self.winsorize, 0, 0.5)
        if np.ndim(self.srtr_thresholds) != 2 or np.shape(self.srtr_thresholds)[1] != 2:
            raise InputError(f"srtr_thresholds must be pairs (ratio, probability), not {self.srtr_thresholds!r}.")
        for ratio, probability in self.srtr_thresholds:
            check_between("A ratio of srtr_thresholds", ratio, 0, np.inf)
            check_between("A probability of srtr_thresholds", probability)


@public
def conventional_rules(
    fit: Fit,
    *,
    benchmark: str = Conventions.benchmark,
    coverage: float = Conventions.coverage,
    winsorize: float = Conventions.winsorize,
    srtr_thresholds: Sequence[tuple[float, float]] = Conventions.srtr_thresholds,
) -> pd.DataFrame:
    """Apply three rules in common use to counts or events. None of them controls a false discovery rate.

    Parameters
    ----------
    fit : Fit
    benchmark : {"overall", "offset"}
        Expected counts from the ordinary regression with no centre effects, or as the formula's offset gives them.
    coverage : float
        Of both funnels' limits.
    winsorize : float
        The share of z-scores that is pulled in at each end before the overdispersion is estimated.
    srtr_thresholds : sequence of (ratio, probability)
        SRTR's rule flags a centre whose ratio exceeds any of these with more than that probability.

    Returns
    -------
    pandas.DataFrame
        By centre: `observed` and `expected`; the exact funnel's two-sided mid-p value `exact_p_value` and
        `funnel_flagged`; `overdispersed_z` and `overdispersed_flagged`, after Spiegelhalter (2005); and `srtr_ratio`,
        its 95% interval `srtr_lower` to `srtr_upper`, and `srtr_flagged`, which flags high counts only.
        A centre of which nothing is expected has no values and no flag.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> table = lgmm.conventional_rules(lgmm.fit(sim.formula, sim.data, components=1))
    >>> round(float(table["observed"].sum() / table["expected"].sum()), 4)
    1.0
    """
    conventions = Conventions(benchmark, coverage, winsorize, srtr_thresholds)
    view = view_of(fit, takes_draws=False)
    table = conventional_table(view, conventions)
    warn(view.unexposed_notes())
    return table


def has_conventional_rules(view: View) -> bool:
    return view.outcome_type != "amounts" and not view.description["fixed"]


def conventional_table(view: View, conventions: Conventions) -> pd.DataFrame:
    totals, expected = _benchmark(view, conventions.benchmark)
    rated = totals.is_exposed & (expected > 0)
    observed = totals.observed[rated]
    mean = expected[rated]
    trials = totals.trials[rated] if view.outcome_type == "events" else None

    p_value = _exact_p_values(observed, mean, trials)
    is_outside = p_value < 1 - conventions.coverage

    # Spiegelhalter (2005): z = excess / sqrt(variance by chance + variance between centres), on a root scale
    scale = RootScale(mean, trials)
    excess = scale.excess(observed)
    between = between_variance(excess, scale.variances, conventions.winsorize)
    z = excess / np.sqrt(scale.variances + between)
    is_far = np.abs(z) > stats.norm.ppf((1 + conventions.coverage) / 2)

    # SRTR: ratio | observed ~ Gamma(observed + 2, rate = expected + 2)
    srtr = stats.gamma(observed + _SRTR_PRIOR, scale=1 / (mean + _SRTR_PRIOR))
    passes = [srtr.sf(ratio) > probability for ratio, probability in conventions.srtr_thresholds]

    columns = {
        "exact_p_value": p_value,
        "funnel_flagged": is_outside,
        "overdispersed_z": z,
        # With small counts the normal approximation would otherwise flag what chance alone explains.
        "overdispersed_flagged": is_outside & is_far,
        "srtr_ratio": srtr.mean(),
        "srtr_lower": srtr.ppf(TAILS[0]),
        "srtr_upper": srtr.ppf(TAILS[1]),
        "srtr_flagged": np.any(passes, axis=0),
    }
    table = {"observed": totals.observed, "expected": expected}
    for name, values in columns.items():
        table[name] = np.full(len(rated), False if values.dtype == bool else np.nan)
        table[name][rated] = values
    return pd.DataFrame(table, view.centers.index)


def _exact_p_values(observed: np.ndarray, mean: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    """Two-sided mid-p values. For events of unequal risk the binomial law is too wide, but it is the convention."""
    law = stats.poisson(mean) if trials is None else stats.binom(trials.astype(int), np.minimum(mean / trials, 1))
    half_of_own = law.pmf(observed) / 2
    lower_tail = law.cdf(observed - 1) + half_of_own
    upper_tail = law.sf(observed) + half_of_own
    return np.minimum(2 * np.minimum(lower_tail, upper_tail), 1)


def _overall_gamma(totals: Totals, pooled: float) -> float:
    """Without its centre terms, the pooled fit needs another intercept for the expected to sum to the observed."""
    if totals.model.coding.center_recipe is None:
        return pooled
    gammas = pooled + totals.center_part
    total = totals.expected(gammas).sum()
    return optimize.brentq(lambda gamma: totals.expected(gamma).sum() - total, gammas.min() - 1, gammas.max() + 1)


def _benchmark(view: View, benchmark: str) -> tuple[Totals, np.ndarray]:
    """The totals, and what is expected of each centre."""
    estimate = view.estimate
    kind = view.outcome_type
    if kind not in ("events", "counts"):
        raise InputError("The conventional rules apply to counts and events only, and this outcome is neither.")
    view.check_nothing_fixed("The conventional rules fit a regression of their own, which")
    one = estimate.gaussian.integral
    values, _ = one.parameterization.decode(pooled_position(estimate), one.hyper)
    totals = view.totals_of("latest", values=values, has_unit_effects=False)
    if benchmark == "overall":
        expected = totals.expected(_overall_gamma(totals, estimate.gaussian.pooled.whole[-1]))
    elif (
        view.design.kind == "count" and view.design.formula.fixed.offsets and view.description["link"] in ("log", None)
    ):
        expected = totals.summed(np.exp(totals.data.offset))
    else:
        raise InputError("benchmark='offset' needs counts with offset(log(expected)) in the formula.")
    return totals, expected
