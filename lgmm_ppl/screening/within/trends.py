"""`trends`: has a centre's own result moved steadily, relative to the others?"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.units import UnitLaw
from lgmm_ppl.model.data import unit_owners
from lgmm_ppl.screening.stepup import direction_words, directions
from lgmm_ppl.screening.totals import Totals
from lgmm_ppl.support.threads import serial_blas

FEWEST_PERIODS = 3
_FEWEST_CENTERS = 4  # with fewer, the median slope says little; a choice


@serial_blas()
def trends(fit: Fit, fdr: float = 0.05, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres whose results have drifted steadily over the periods, relative to the other centres.

    A weighted line is fitted through each centre's results. Its slope is tested against the median slope, allowing for
    chance and for the usual scatter about such lines.

    Parameters
    ----------
    fit : Fit
        Made with ``period=``, and three periods or more.
    fdr : float
        The false discovery rate.
    higher_is : {"better", "worse"}, optional
        What a higher outcome means, to have those words in place of "higher" and "lower".

    Returns
    -------
    pandas.DataFrame
        By centre: the `slope` less the median slope, for one period on the link's scale, with its 95% interval `lower`
        to `upper`; `p_value`; `q_value`; `flagged`; and a flag's `direction`. The numbers are missing for a centre with
        cases in fewer than three periods, and for all if fewer than four centres have so many.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=30, periods=5, sizes=5, family="gaussian", parameters={"drift_sd": 0.1})
    >>> sim.data["y"] += (sim.data["center"] == 7) * sim.data["period"]
    >>> fit = lgmm.fit(sim.formula, sim.data, 1, family="gaussian", period="period")
    >>> int(lgmm.trends(fit)["slope"].idxmax())
    7
    """
    check_between("fdr", fdr)
    direction_words(higher_is)
    spread, coding = estimate_of(fit).gaussian.sd, model_of(fit).coding
    if len(coding.periods) < FEWEST_PERIODS:
        raise InputError("trends needs a fit of three periods or more, as in lgmm.fit(formula, data, period='year').")
    results, variances = _own_results(fit, 1e-4 * spread)
    counts, times = np.isfinite(variances).sum(axis=1), -np.array(coding.lags, float)
    tested = (counts >= FEWEST_PERIODS) & (np.sum(counts >= FEWEST_PERIODS) >= _FEWEST_CENTERS)
    table = pd.DataFrame(np.nan, fit.centers.index, ["slope", "lower", "upper", "p_value", "q_value"])
    if tested.any():
        found = _lines(results[tested], variances[tested], times, _scatter(results[tested], variances[tested], times))
        slope = found.slopes - np.median(found.slopes)
        p_value = np.maximum(2 * stats.norm.sf(np.abs(slope) / found.errors), np.finfo(float).tiny)
        ends = slope + np.outer(stats.norm.ppf(TAILS), found.errors)
        table[tested] = np.transpose([slope, *ends, p_value, stats.false_discovery_control(p_value)])
    flagged = (table["q_value"] <= fdr).to_numpy()
    return table.assign(flagged=flagged, direction=directions(fit, flagged, table["slope"].to_numpy() > 0, higher_is))


def _own_results(fit: Fit, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each period's level, and its variance by chance: (centres, periods). A period with no cases has an infinite one.

    It is one scoring step of the period's own likelihood from the fitted level, so no log of a small count is taken.
    """
    fitted, (owner, lag) = model_of(fit), unit_owners(estimate_of(fit).likelihood.data)
    totals = Totals(fit, fitted.values, UnitLaw(), every_period=True, of_units=True)
    level = fit.centers["gamma"].to_numpy()[owner] + fitted.shift + fitted.unit_levels
    gradient = (totals.expected(level + step) - totals.expected(level - step)) / (2 * step)
    known = totals.is_exposed & (gradient != 0)
    cells = owner[known], np.searchsorted(-np.array(fitted.coding.lags), -lag[known])
    results, variances = (np.full((len(fit.centers), len(fitted.coding.lags)), fill) for fill in (0.0, np.inf))
    results[cells] = level[known] + (totals.observed - totals.expected(level))[known] / gradient[known]
    variances[cells] = totals.expected(level, "variance")[known] / gradient[known] ** 2 + step**2
    return results, variances


class _Lines(NamedTuple):
    slopes: np.ndarray
    errors: np.ndarray
    squares: float  # the weighted sum of squared residuals


def _lines(results: np.ndarray, variances: np.ndarray, times: np.ndarray, scatter: float) -> _Lines:
    """Weighted least squares, with a line for each centre and an effect of each period that all centres share."""
    weights = 1 / (variances + scatter**2)
    total = weights.sum(axis=1, keepdims=True)
    centred = times - (weights @ times)[:, None] / total
    moments, information = weights * centred, (weights * centred**2).sum(axis=1, keepdims=True)

    def fitted(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = (moments * y).sum(axis=1, keepdims=True) / information
        return slopes[:, 0], y - (weights * y).sum(axis=1, keepdims=True) / total - slopes * centred

    normal = np.diag(weights.sum(axis=0)) - weights.T @ (weights / total) - moments.T @ (moments / information)
    shared = np.linalg.lstsq(normal, (weights * fitted(results)[1]).sum(axis=0), rcond=1e-9)[0]
    slopes, residuals = fitted(results - shared)
    return _Lines(slopes, information[:, 0] ** -0.5, float((weights * residuals**2).sum()))


def _scatter(results: np.ndarray, variances: np.ndarray, times: np.ndarray) -> float:
    """The sd about the lines that chance does not explain (Paule and Mandel). Drifting centres would bias unit_sd."""
    is_known = np.isfinite(variances)
    freedom = max(is_known.sum() - 2 * len(results) - (is_known.any(axis=0).sum() - 2), 1)

    def excess(scatter: float) -> float:
        return _lines(results, variances, times, scatter).squares - freedom

    widest = np.ptp(results[is_known]) * np.sqrt(is_known.sum())
    return optimize.brentq(excess, 0, widest, xtol=1e-12 * widest) if excess(0) > 0 else 0.0
