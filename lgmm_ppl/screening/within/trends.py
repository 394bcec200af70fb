"""`trends`: has a centre's own result moved steadily, relative to the others?"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

from lgmm_ppl.errors import InputError, check_between
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.view import View, view_of
from lgmm_ppl.model.data import unit_owners
from lgmm_ppl.screening.directions import direction_words, directions
from lgmm_ppl.support.public import public

FEWEST_PERIODS = 3
# These are choices.
_FEWEST_CENTERS = 4  # with fewer, the median slope says little
_GROSS = 1e-4  # a centre whose residuals are less likely than this does not inform the scatter or the shared effects
_KEPT = 1 / 3  # of a steady slope, whichever period is left out


@public
def trends(fit: Fit, fdr: float = 0.05, *, higher_is: str | None = None) -> pd.DataFrame:
    """Flag the centres whose results have drifted steadily over the periods, relative to the other centres.

    A weighted line is fitted through each centre's results. Its slope is tested against the median slope, allowing for
    chance and for the usual scatter about such lines. A drift is steady only if a third of its slope remains whichever
    period is left out, so one bad return is not flagged, however small its q-value.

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
    return trend_table(view_of(fit, takes_draws=False), fdr, higher_is)


def trend_table(view: View, fdr: float, higher_is: str | None) -> pd.DataFrame:
    spread = view.estimate.gaussian.sd
    coding = view.coding
    if len(coding.periods) < FEWEST_PERIODS:
        raise InputError("trends needs a fit of three periods or more, as in lgmm.fit(formula, data, period='year').")
    results, variances = _own_results(view, 1e-4 * spread)
    tested = np.isfinite(variances).sum(axis=1) >= FEWEST_PERIODS
    table = pd.DataFrame(np.nan, view.centers.index, ["slope", "lower", "upper", "p_value", "q_value"])
    is_steady = np.zeros(len(table), bool)
    if tested.sum() >= _FEWEST_CENTERS:
        panel = _Panel(results[tested], variances[tested], times=-np.array(coding.lags, float))
        slopes, errors, is_steady[tested] = _drifts(panel)
        p_values = np.maximum(2 * stats.norm.sf(np.abs(slopes) / errors), np.finfo(float).tiny)
        lower, upper = slopes + np.outer(stats.norm.ppf(TAILS), errors)
        q_values = stats.false_discovery_control(p_values)
        table[tested] = np.transpose([slopes, lower, upper, p_values, q_values])
    flagged = is_steady & (table["q_value"] <= fdr).to_numpy()
    is_rising = table["slope"].to_numpy() > 0
    return table.assign(flagged=flagged, direction=directions(view, flagged, is_rising, higher_is))


def _own_results(view: View, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each period's level, and its variance by chance: (centres, periods). A period with no cases has an infinite one.

    It is one scoring step of the period's own likelihood from the fitted level, so no log of a small count is taken:

    result = level + (observed - expected) / gradient
    variance = Var(total) / gradient^2, where the gradient is that of the expected total in the level
    """
    fitted = view.model
    owner, lag = unit_owners(view.estimate.likelihood.data)
    totals = view.totals_of("units", has_unit_effects=False)
    level = view.centers["gamma"].to_numpy()[owner] + fitted.shift + fitted.unit_levels
    gradient = (totals.expected(level + step) - totals.expected(level - step)) / (2 * step)
    known = totals.is_exposed & (gradient != 0)
    residuals = totals.observed - totals.expected(level)

    times = -np.array(fitted.coding.lags)
    cells = (owner[known], np.searchsorted(times, -lag[known]))
    shape = (len(view.centers), len(times))
    results = np.zeros(shape)
    variances = np.full(shape, np.inf)
    results[cells] = level[known] + residuals[known] / gradient[known]
    variances[cells] = totals.expected(level, "variance")[known] / gradient[known] ** 2 + step**2
    return results, variances


class _Panel(NamedTuple):
    """The centres' own results. The first two are (centres, periods)."""

    results: np.ndarray
    variances: np.ndarray  # by chance; infinite where there is no result
    times: np.ndarray


class _Lines(NamedTuple):
    """A weighted line through each centre's results."""

    slopes: np.ndarray  # less the median slope
    information: np.ndarray  # the inverse of each slope's variance
    squares: np.ndarray  # each centre's weighted sum of squared residuals


def _drifts(panel: _Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each centre's slope less the median slope, its standard error, and whether the drift is steady."""
    is_trusted = _without_gross_residuals(panel)
    scatter = _scatter(panel, is_trusted)
    lines = _lines(panel, scatter, is_trusted)
    # The median of n slopes with the errors s_i has the variance pi / (2 n mean(1 / s_i)^2).
    of_median = np.pi / (2 * len(lines.slopes) * np.sqrt(lines.information).mean() ** 2)
    errors = np.sqrt(1 / lines.information + of_median)
    # One bad return, or one step at either end, leaves little slope once that period is left out.
    is_steady = np.ones(len(errors), bool)
    for period in range(len(panel.times)):
        variances = panel.variances.copy()
        variances[:, period] = np.inf
        remaining = _lines(panel._replace(variances=variances), scatter, is_trusted).slopes
        is_steady &= np.sign(lines.slopes) * remaining > _KEPT * np.abs(lines.slopes)
    return lines.slopes, errors, is_steady


def _lines(panel: _Panel, scatter: float, is_trusted: np.ndarray) -> _Lines:
    """Weighted least squares for y_it = a_i + b_i t + c_t. Only the trusted centres inform the shared effects c_t."""
    weights = 1 / (panel.variances + scatter**2)
    total = weights.sum(axis=1, keepdims=True)
    centred = panel.times - (weights @ panel.times)[:, None] / total
    moments = weights * centred
    information = (moments * centred).sum(axis=1, keepdims=True)

    def fitted(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the residuals."""
        levels = (weights * y).sum(axis=1, keepdims=True) / total
        slopes = (moments * y).sum(axis=1, keepdims=True) / information
        return slopes[:, 0], y - levels - slopes * centred

    # The normal equations for c, with each centre's level and slope eliminated
    w = weights[is_trusted]
    m = moments[is_trusted]
    normal = np.diag(w.sum(axis=0)) - w.T @ (w / total[is_trusted]) - m.T @ (m / information[is_trusted])
    _, residuals = fitted(panel.results)
    scale = w.sum(axis=0).max()  # a period that is left out, or a line, gives an eigenvalue that is only rounding
    shared = linalg.pinvh(normal, atol=1e-9 * scale) @ (w * residuals[is_trusted]).sum(axis=0)
    slopes, residuals = fitted(panel.results - shared)
    return _Lines(slopes - np.median(slopes), information[:, 0], (weights * residuals**2).sum(axis=1))


def _without_gross_residuals(panel: _Panel) -> np.ndarray:
    """A mask of the centres that lie near their lines, judged by a scatter that a few others cannot inflate."""
    freedom = np.isfinite(panel.variances).sum(axis=1) - 2
    everyone = np.ones(len(freedom), bool)

    def tail_areas(scatter: float) -> np.ndarray:
        return stats.chi2.sf(_lines(panel, scatter, everyone).squares, freedom)

    rough = _root(lambda scatter: 0.5 - np.median(tail_areas(scatter)), panel)
    return tail_areas(rough) > _GROSS


def _scatter(panel: _Panel, is_trusted: np.ndarray) -> float:
    """The sd about the lines that chance does not explain. The fit's unit_sd would be biased by drifting centres.

    It is Paule and Mandel's: the sum of squared residuals equals its degrees of freedom.
    """
    is_known = np.isfinite(panel.variances[is_trusted])
    shared_effects = is_known.any(axis=0).sum() - 2
    freedom = max(is_known.sum() - 2 * len(is_known) - shared_effects, 1)
    return _root(lambda scatter: _lines(panel, scatter, is_trusted).squares[is_trusted].sum() - freedom, panel)


def _root(excess: Callable[[float], float], panel: _Panel) -> float:
    """The scatter at which a falling function reaches 0, or 0 if it starts below."""
    results = panel.results[np.isfinite(panel.variances)]
    widest = np.ptp(results) * np.sqrt(len(results))
    return optimize.brentq(excess, 0, widest, xtol=1e-12 * widest) if excess(0) > 0 else 0.0
