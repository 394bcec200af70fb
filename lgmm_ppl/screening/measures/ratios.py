"""`standardized_ratios`: observed against expected outcomes, as provider profiling reports them."""

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import stats

from lgmm_ppl.errors import listing, warn
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.totals import Totals
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.support.public import public

# These are choices.
_NO_EVENTS = 1e-6  # a smaller expected count shows only where an estimate stopped on its way to minus infinity
_DIRECT_NODES = 24  # values of gamma at which the direct rate is computed
_LEAST_REACH = 1e-6  # of those values about their middle, relative to gamma
_STEP = 1e-3  # of a finite difference, in sds of a centre's gamma
_SURVIVAL_TIMES = 25
_SURVIVAL_ROWS = 8192  # evenly spaced rows stand for all in a plot


@public
def standardized_ratios(source: Fit | Draws) -> pd.DataFrame:
    """Observed against expected outcomes, as provider profiling reports them.

    Parameters
    ----------
    source : Fit or Draws

    Returns
    -------
    pandas.DataFrame
        By centre: the totals `observed`, `expected` (for its own rows at a typical centre), `expected_sd` and
        `predicted`; and `observed_ratio`, `smoothed_ratio`, `standardized_rate` and `direct_rate` (the rate if it had
        treated all the rows), each with `_lower` and `_upper`.
        With the identity link, differences of means replace the ratios. docs/flags.md defines every column.
        A centre with no trials or no follow-up has no ratios or rates.

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> fit = lgmm.fit(sim.formula, sim.data)
    >>> table = lgmm.standardized_ratios(fit)
    >>> bool(table["observed"].sum() == sim.data["y"].sum())
    True
    """
    table, notes = ratio_table(view_of(source))
    warn(notes)
    return table


def ratio_table(view: View) -> tuple[pd.DataFrame, list[str]]:
    """With O observed, E expected at the typical centre, and P predicted at the centre's own gamma,

    observed ratio = O / E                       observed difference = (O - E) / n
    smoothed ratio = P / E                       smoothed difference = (P - E) / n
    standardized rate = overall rate * P / E     or overall rate + (P - E) / n

    Each measure has the three rows (estimate, lower, upper).
    """
    typical = view.typical_level
    totals = view.totals
    kind = view.outcome_type
    gammas = typical + view.effects
    observed = totals.observed
    expected = totals.expected(typical)
    variance = totals.expected(typical, "variance")
    predicted, *ends = map(totals.expected, gammas)
    smoothed = np.array([predicted, *np.sort(ends, axis=0)])
    overall = observed.sum() / totals.exposure.sum()

    has_negative_outcomes = kind == "amounts" and totals.data.y.min() < 0
    is_difference = view.description["link"] == "identity" or has_negative_outcomes
    with np.errstate(divide="ignore", invalid="ignore"):  # nothing may be expected of a centre
        if is_difference:
            z = np.append(0, stats.norm.ppf(TAILS))
            crude = observed + np.sqrt(variance) * z[:, None]
            smoothed_difference = (smoothed - expected) / totals.trials
            measures = {
                "observed_difference": (crude - expected) / totals.trials,
                "smoothed_difference": smoothed_difference,
                "standardized_rate": overall + smoothed_difference,
            }
        else:
            crude = np.array([observed, *_total_interval(totals, predicted, gammas[0])])
            smoothed_ratio = smoothed / expected
            highest_rate = 1 if kind == "events" else np.inf
            measures = {
                "observed_ratio": crude / expected,
                "smoothed_ratio": smoothed_ratio,
                "standardized_rate": np.minimum(overall * smoothed_ratio, highest_rate),
            }
    # A ratio is relative to the typical centre, and shares the doubt about it. A centre's own rate does not.
    measures["direct_rate"] = _direct_rates(totals, np.vstack([gammas[0], view.level_intervals()]))

    is_ratio_of_counts = not is_difference and kind != "amounts"
    is_negligible = totals.is_exposed & (expected < _NO_EVENTS) & is_ratio_of_counts
    columns = {
        "observed": observed,
        "expected": expected * ~is_negligible,
        "expected_sd": np.sqrt(variance * ~is_negligible),
        "predicted": predicted,
    }
    for name, rows in measures.items():
        is_defined = totals.is_exposed & np.isfinite(rows)
        if name != "direct_rate":
            is_defined &= ~is_negligible
        estimate, lower, upper = np.where(is_defined, rows, np.nan)
        columns |= {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}

    notes = [*view.unexposed_notes(), *_negligible_note(view, is_negligible)]
    return pd.DataFrame(columns, view.centers.index), notes


def mean_slope(view: View) -> float:
    """Of the inverse link, over the cases at their own centres' gammas: d(overall rate) / d(gamma).

    Only if gamma is added to X @ beta is this also the slope in the linear predictor. Otherwise it is NaN.
    """
    if not view.scale.terms or (view.has_estimate and not view.estimate.likelihood.traced.structure.additive):
        return np.nan
    totals = view.totals_of("all")
    step = _STEP * view.centers["gamma_sd"].mean() or _STEP
    above, below = (totals.by_row(totals.own_gamma + side * step).sum() for side in (1, -1))
    return float((above - below) / (2 * step) / totals.exposure.sum())


def _negligible_note(view: View, is_negligible: np.ndarray) -> list[str]:
    if not is_negligible.any():
        return []
    return [
        f"The model expects no events of these centres' cases: {listing(view.centers.index[is_negligible])}. They have "
        "no ratio of observed to expected, and are left out of the funnel plot."
    ]


def _direct_rates(totals: Totals, gammas: np.ndarray) -> np.ndarray:
    """At (estimate, lower, upper). The rate is one smooth function of gamma, so a few passes over the rows give it."""
    middle = (gammas.min() + gammas.max()) / 2
    reach = np.ptp(gammas) / 2
    if reach == 0:
        reach = _LEAST_REACH * (1 + np.abs(gammas).max())
    nodes = middle + reach * chebyshev.chebpts2(_DIRECT_NODES)
    rates = np.array([totals.overall_rate(node) for node in nodes])

    def interpolated(at_nodes: np.ndarray) -> np.ndarray:
        return chebyshev.Chebyshev.fit(nodes, at_nodes, _DIRECT_NODES - 1)(gammas)

    is_positive = (rates > 0).all()
    estimate, *ends = np.exp(interpolated(np.log(rates))) if is_positive else interpolated(rates)
    return np.array([estimate, *np.sort(ends, axis=0)])


def _total_interval(totals: Totals, mean: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the mean of a centre's total, from its own outcomes. `mean` is at the centre's own `gamma`."""
    variance = totals.expected(gamma, "variance")
    total = totals.observed
    trials = totals.trials
    kind = totals.outcome_type
    if kind == "events":  # Clopper and Pearson's, on fewer trials if units make the total vary more
        alone = totals.of_independent_rows(gamma, "variance")
        inflation = np.where(alone > 0, np.maximum(variance / alone, 1), 1)
        events = total / inflation
        others = (trials - total) / inflation
        lower = stats.beta.ppf(TAILS[0], events, others + 1)
        upper = stats.beta.ppf(TAILS[1], events + 1, others)
        return trials * np.nan_to_num(lower), trials * np.nan_to_num(upper, nan=1)
    if kind == "counts" or (total[totals.is_exposed] == 0).any():  # Garwood's, widened by any overdispersion
        unit = variance / mean
        lower = stats.gamma.ppf(TAILS[0], total / unit)
        upper = stats.gamma.ppf(TAILS[1], total / unit + 1)
        return unit * np.nan_to_num(lower), unit * upper
    shape = mean**2 / variance  # as if the total were a gamma variable
    lower = total * shape / stats.gamma.ppf(TAILS[1], shape)
    upper = total * shape / stats.gamma.ppf(TAILS[0], shape)
    return lower, upper


def adjusted_survival(view: View, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the mean survival of the data's patients at centres with these effects: (effects, times)."""
    totals = view.totals
    size = len(totals.data.y)
    sample = np.linspace(0, size - 1, min(size, _SURVIVAL_ROWS)).astype(int)
    longest = np.abs(view.design.rows.y).max()
    times = np.union1d(np.linspace(0, longest, _SURVIVAL_TIMES), view.coding.options.cuts or [])
    gammas = view.typical_level + effects[:, None] - totals.center_part

    def survival(gamma: np.ndarray, time: float) -> float:
        rows = totals.rows.of_rows(sample, y=np.full(len(sample), time))
        cumulative_hazards = rows.moments(gamma, "mean")
        return float(rows.masses @ np.exp(-cumulative_hazards).mean(axis=1))

    return times, np.array([[survival(gamma, time) for time in times] for gamma in gammas])
