"""`conventional_rules`: the funnel plots and SRTR's rule, which centres are held to today."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize, stats

from lgmm_ppl.errors import InputError, check_between, check_choice, warn
from lgmm_ppl.estimation.estimate import pooled_position
from lgmm_ppl.fitting.result import Fit, check_nothing_fixed, design_of, estimate_of, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.screening.funnel.overdispersion import WINSORIZED, RootScale, between_variance
from lgmm_ppl.screening.totals import Totals, outcome_type, unexposed_note

_SRTR_PRIOR = 2.0  # the shape and rate of the gamma prior in SRTR's rule


def conventional_rules(
    fit: Fit,
    *,
    benchmark: str = "overall",
    coverage: float = 0.998,
    winsorize: float = WINSORIZED,
    srtr_thresholds: Sequence[tuple[float, float]] = ((1.2, 0.75), (2.5, 0.1)),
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
    check_choice("benchmark", benchmark, ("overall", "offset"))
    check_between("coverage", coverage)
    if winsorize != 0:
        check_between("winsorize", winsorize, 0, 0.5)
    if np.ndim(srtr_thresholds) != 2 or np.shape(srtr_thresholds)[1] != 2:
        raise InputError(f"srtr_thresholds must be pairs (ratio, probability), not {srtr_thresholds!r}.")
    for ratio, probability in srtr_thresholds:
        check_between("A ratio of srtr_thresholds", ratio, 0, np.inf)
        check_between("A probability of srtr_thresholds", probability)
    totals, expected = _benchmark(fit, benchmark)
    rated = totals.is_exposed & (expected > 0)
    observed, mean = totals.observed[rated], expected[rated]
    trials = totals.trials[rated] if outcome_type(fit) == "events" else None

    # For events of unequal risk the binomial law is too wide, but it is the convention.
    law = stats.poisson(mean) if trials is None else stats.binom(trials.astype(int), np.minimum(mean / trials, 1))
    lower_tail, upper_tail = (tail + law.pmf(observed) / 2 for tail in (law.cdf(observed - 1), law.sf(observed)))
    p_value = np.minimum(2 * np.minimum(lower_tail, upper_tail), 1)
    scale, is_outside = RootScale(mean, trials), p_value < 1 - coverage
    excess = scale.excess(observed)
    z = excess / np.sqrt(scale.variances + between_variance(excess, scale.variances, winsorize))
    srtr = stats.gamma(observed + _SRTR_PRIOR, scale=1 / (mean + _SRTR_PRIOR))
    columns = {
        "exact_p_value": p_value,
        "funnel_flagged": is_outside,
        "overdispersed_z": z,
        # With small counts the normal approximation would otherwise flag what chance alone explains.
        "overdispersed_flagged": is_outside & (np.abs(z) > stats.norm.ppf((1 + coverage) / 2)),
        "srtr_ratio": srtr.mean(),
        "srtr_lower": srtr.ppf(TAILS[0]),
        "srtr_upper": srtr.ppf(TAILS[1]),
        "srtr_flagged": np.any([srtr.sf(ratio) > probability for ratio, probability in srtr_thresholds], axis=0),
    }
    table = pd.DataFrame({"observed": totals.observed, "expected": expected}, fit.centers.index)
    for name, values in columns.items():
        table[name] = pd.Series(values, table.index[rated]).reindex(
            table.index, fill_value=False if values.dtype == bool else np.nan
        )
    warn(unexposed_note(fit))
    return table


def _overall_gamma(totals: Totals, pooled: float) -> float:
    """Without its centre terms, the pooled fit needs another intercept for the expected to sum to the observed."""
    coding = model_of(totals.fit).coding
    if coding.center_recipe is None:
        return pooled
    gammas = pooled + coding.center_matrix @ coding.alpha(np.asarray(totals.values["beta"]))
    total = totals.expected(gammas).sum()
    return optimize.brentq(lambda gamma: totals.expected(gamma).sum() - total, gammas.min() - 1, gammas.max() + 1)


def _benchmark(fit: Fit, benchmark: str) -> tuple[Totals, np.ndarray]:
    """The totals, and what is expected of each centre."""
    estimate, kind = estimate_of(fit), outcome_type(fit)
    if kind not in ("events", "counts"):
        raise InputError("The conventional rules apply to counts and events only, and this outcome is neither.")
    check_nothing_fixed(fit, "The conventional rules fit a regression of their own, which")
    one = estimate.gaussian.integral
    totals = Totals(fit, one.parameterization.decode(pooled_position(estimate), one.hyper)[0], UnitLaw())
    if benchmark == "overall":
        expected = totals.expected(_overall_gamma(totals, estimate.gaussian.pooled.whole[-1]))
    elif (
        design_of(fit).kind == "count"
        and design_of(fit).formula.fixed.offsets
        and model_of(fit).description["link"] in ("log", None)
    ):
        expected = totals.summed(np.exp(totals.data.offset))
    else:
        raise InputError("benchmark='offset' needs counts with offset(log(expected)) in the formula.")
    return totals, expected
