"""`standardized_ratios`: observed against expected outcomes, as provider profiling reports them."""

import jax
import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import stats

from lgmm_ppl.errors import listing, warn
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.model.outcomes import row_moments
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.screening.source import Source, source_of
from lgmm_ppl.screening.totals import Totals, outcome_type, unexposed_note

# These are choices.
_NO_EVENTS = 1e-6  # a smaller expected count shows only where an estimate stopped on its way to minus infinity
_DIRECT_NODES = 24  # values of gamma at which the direct rate is computed
_LEAST_REACH = 1e-6  # of those values about their middle, relative to gamma
_SURVIVAL_TIMES = 25
_SURVIVAL_ROWS = 8192  # evenly spaced rows stand for all in a plot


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
    table, notes = ratio_table(source_of(source))
    warn(notes)
    return table


def ratio_table(source: Source) -> tuple[pd.DataFrame, list[str]]:
    fit, (values, typical) = source.fit, source.point_estimate
    totals, gammas = Totals(fit, values), typical + source.deviations
    observed, size, is_binary = totals.observed, totals.trials, outcome_type(fit) == "events"
    expected, variance = (totals.expected(typical, moment) for moment in ("mean", "variance"))
    predicted, *ends = map(totals.expected, gammas)
    smoothed, overall = np.array([predicted, *np.sort(ends, axis=0)]), observed.sum() / totals.exposure.sum()
    with np.errstate(divide="ignore", invalid="ignore"):  # nothing may be expected of a centre
        if model_of(fit).description["link"] == "identity" or (
            outcome_type(fit) == "amounts" and totals.data.y.min() < 0
        ):
            crude = observed + np.sqrt(variance) * np.append(0, stats.norm.ppf(TAILS))[:, None]
            name, crude, smoothed = "difference", (crude - expected) / size, (smoothed - expected) / size
            rate = overall + smoothed
        else:
            interval = _total_interval(totals, predicted, gammas[0])
            name, crude, smoothed = "ratio", np.array([observed, *interval]) / expected, smoothed / expected
            rate = np.minimum(overall * smoothed, 1 if is_binary else np.inf)
    is_negligible = totals.is_exposed & (expected < _NO_EVENTS) & (name == "ratio" and outcome_type(fit) != "amounts")
    expected, variance = expected * ~is_negligible, variance * ~is_negligible
    columns = {"observed": observed, "expected": expected, "expected_sd": np.sqrt(variance), "predicted": predicted}
    measures = {f"observed_{name}": crude, f"smoothed_{name}": smoothed, "standardized_rate": rate}
    for measure, rows in {**measures, "direct_rate": _direct_rates(totals, gammas)}.items():
        is_defined = totals.is_exposed & ~(is_negligible & (measure != "direct_rate"))
        defined = np.where(is_defined & np.isfinite(rows), rows, np.nan)
        columns |= dict(zip((measure, f"{measure}_lower", f"{measure}_upper"), defined, strict=True))
    return pd.DataFrame(columns, fit.centers.index), [*unexposed_note(fit), *_negligible_note(fit, is_negligible)]


def _negligible_note(fit: Fit, is_negligible: np.ndarray) -> list[str]:
    note = (
        f"The model expects no events of these centres' cases: {listing(fit.centers.index[is_negligible])}. They have "
        "no ratio of observed to expected, and are left out of the funnel plot."
    )
    return [note] if is_negligible.any() else []


def _direct_rates(totals: Totals, gammas: np.ndarray) -> np.ndarray:
    """At (estimate, lower, upper). The rate is one smooth function of gamma, so a few passes over the rows give it."""
    reach = np.ptp(gammas) / 2 or _LEAST_REACH * (1 + np.abs(gammas).max())
    nodes = (gammas.min() + gammas.max()) / 2 + reach * chebyshev.chebpts2(_DIRECT_NODES)
    rates = np.array([totals.by_row(node).sum() for node in nodes]) / totals.exposure.sum()
    to_smooth, back = (np.log, np.exp) if (rates > 0).all() else (np.asarray, np.asarray)
    estimate, *ends = back(chebyshev.Chebyshev.fit(nodes, to_smooth(rates), _DIRECT_NODES - 1)(gammas))
    return np.array([estimate, *np.sort(ends, axis=0)])


def _total_interval(totals: Totals, mean: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the mean of a centre's total, from its own outcomes. `mean` is at the centre's own `gamma`."""
    variance = totals.expected(gamma, "variance")
    total, trials, kind = totals.observed, totals.trials, outcome_type(totals.fit)
    if kind == "events":  # Clopper and Pearson's, on fewer trials if units make the total vary more
        alone = totals.of_independent_rows(gamma, "variance")
        inflation = np.where(alone > 0, np.maximum(variance / alone, 1), 1)
        events, others = total / inflation, (trials - total) / inflation
        lower, upper = stats.beta.ppf(TAILS[0], events, others + 1), stats.beta.ppf(TAILS[1], events + 1, others)
        return trials * np.nan_to_num(lower), trials * np.nan_to_num(upper, nan=1)
    if kind == "counts" or (total[totals.is_exposed] == 0).any():  # Garwood's, widened by any overdispersion
        unit = variance / mean
        lower, upper = stats.gamma.ppf(TAILS[0], total / unit), stats.gamma.ppf(TAILS[1], total / unit + 1)
        return unit * np.nan_to_num(lower), unit * upper
    shape = mean**2 / variance  # as if the total were a gamma variable
    return total * shape / stats.gamma.ppf(TAILS[1], shape), total * shape / stats.gamma.ppf(TAILS[0], shape)


def adjusted_survival(source: Source, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the mean survival of the data's patients at centres with these effects: (effects, times)."""
    fit, (values, typical) = source.fit, source.point_estimate
    likelihood, coding, data = estimate_of(fit).likelihood, model_of(fit).coding, Totals(fit, values).data
    sample = np.linspace(0, len(data.y) - 1, min(len(data.y), _SURVIVAL_ROWS)).astype(int)
    rows = jax.tree.map(lambda column: column[sample], data)
    times = np.union1d(np.linspace(0, np.abs(likelihood.data.y).max(), _SURVIVAL_TIMES), coding.cuts or [])
    gammas = typical + effects[:, None] - coding.center_matrix @ coding.alpha(values["beta"])

    def survival(gamma: np.ndarray, time: float) -> float:
        return np.exp(-row_moments(likelihood.traced, rows.replace(y=np.full(len(sample), time)), values, gamma)).mean()

    return times, np.array([[survival(gamma, time) for time in times] for gamma in gammas])
