"""From the centres' curves to what the outlier test reads: their signed roots, and a scale."""

import numpy as np

from lgmm_ppl.likelihood.centers import peaks
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.screening.usual.scale import Scale, scale_of

# These are choices, in units of log-likelihood.
_RELEVANT_DROP = 30.0  # below its peak, past which a curve's exact value changes no tail area above 1e-14
_CURVE_ERROR = 0.01
_LAST_RISE = 0.002  # over the outer half of a piece, under which a curve with no peak has levelled off
_ONE_ERROR = 0.5  # the drop at which the signed root is 1
_TWO_ERRORS = 2.0  # and at which it is 2

_MOST_ROUNDS = 12  # of splitting pieces and widening the range
_SECTIONS = 16  # into which a search cuts its interval in each round
_SECTION_ROUNDS = 4


def signed_roots(curves: Curves, usable: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, Scale]:
    """The roots (centres, grid) of the curves, each moved along gamma by its shift. They are 0 if not `usable`.

    r_i(gamma) = sign(gamma_hat_i - gamma) sqrt(2 (l_i(gamma_hat_i) - l_i(gamma)))
    """
    curves = followed(curves, usable)
    estimates, errors = own_estimates(curves, usable)
    scale = scale_of(estimates + shifts[usable], errors)
    return roots_on(scale.grid, curves, usable, shifts), scale


def roots_on(grid: np.ndarray, curves: Curves, usable: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    first, last = curves.breaks[[0, -1]]
    over_grid = curves.on([min(grid[0], first), *curves.breaks, max(grid[-1], last)])
    curves = followed(over_grid, usable)

    best, tops = peaks(curves)
    points = grid - shifts[:, None]
    drops = np.maximum(tops[:, None] - curves.at(points), 0)
    roots = np.sign(best[:, None] - points) * np.sqrt(2 * drops)
    return np.where(usable[:, None], roots, 0)


def followed(curves: Curves, usable: np.ndarray) -> Curves:
    """The curves on a range that shows each one's peak and width, accurate wherever they are not far below the peak.

    A curve with no peak, as of a centre with no events, is followed until it has all but stopped rising.
    """
    for _ in range(_MOST_ROUNDS):
        wanted = _wanted_breaks(curves, usable)
        if not wanted:
            break
        curves = curves.on([*curves.breaks, *wanted])
    return curves


def _wanted_breaks(curves: Curves, usable: np.ndarray) -> list[float]:
    """The middle of each piece that is too rough, and a point beyond each end of the range that is too near."""
    values = curves.values[usable]
    tops = values.max(axis=1)
    wanted = []
    for piece in curves.pieces:
        is_rough = piece.error[usable] > _CURVE_ERROR
        is_relevant = piece.values[usable].max(axis=1) > tops - _RELEVANT_DROP
        if (is_rough & is_relevant).any():
            wanted.append((piece.low + piece.high) / 2)

    first, last = curves.breaks[[0, -1]]
    half = values.shape[1] // len(curves.pieces) // 2  # of a piece's nodes
    for edge, inner, further in ((0, half, 2 * first - last), (-1, -half, 2 * last - first)):
        drop = tops - values[:, edge]
        rise = values[:, edge] - values[:, inner]
        is_level = (drop < _LAST_RISE) & (np.abs(rise) < _LAST_RISE)
        if ((drop < _TWO_ERRORS) & ~is_level).any():
            wanted.append(further)
    return wanted


def own_estimates(curves: Curves, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each usable centre's estimate and its standard error, from where its curve has fallen by one and two errors.

    A curve with no peak only bounds gamma. Its estimate is that bound, which for counts is the usual half an event.
    If the pooled estimate lies within the bound, it is that: a tiny centre with no events is no sign of a high rate.
    """
    best, tops = peaks(curves)
    first, last = curves.breaks[[0, -1]]
    low = _crossing(curves, best, first, tops - _ONE_ERROR)[usable]
    lower = _crossing(curves, best, first, tops - _TWO_ERRORS)[usable]
    high = _crossing(curves, best, last, tops - _ONE_ERROR)[usable]
    higher = _crossing(curves, best, last, tops - _TWO_ERRORS)[usable]

    # A curve with no peak has NaN on the side where it never falls, and fmin and fmax then take the other side.
    has_no_peak = np.isnan(high - low)
    bounded = np.fmax(np.fmin(_pooled_peak(curves, usable), high), low)
    estimates = np.where(has_no_peak, bounded, best[usable])
    errors = np.where(has_no_peak, np.fmax(low - lower, higher - high), (high - low) / 2)

    is_known = errors > 0
    widest = errors[is_known].max() if is_known.any() else np.ptp(curves.breaks)
    return estimates, np.where(is_known, errors, widest)


def _pooled_peak(curves: Curves, usable: np.ndarray) -> float:
    """The gamma at which the sum of the curves is highest, by a search on finer and finer grids."""
    total = curves.values[usable].sum(axis=0)
    points = curves.nodes
    for _ in range(_SECTION_ROUNDS + 1):
        best = (total @ curves.interpolator(points)).argmax()
        peak = points[best]
        low = points[max(best - 2, 0)]
        high = points[min(best + 2, len(points) - 1)]
        points = np.linspace(low, high, 4 * _SECTIONS + 1)
    return float(peak)


def _crossing(curves: Curves, starts: np.ndarray, end: float, levels: np.ndarray) -> np.ndarray:
    """Where each curve first falls to its level, going from its start towards the end. NaN if it never does."""
    rows = np.arange(len(starts))
    near = starts
    far = np.full(len(starts), end)
    for _ in range(_SECTION_ROUNDS):
        points = np.linspace(near, far, _SECTIONS + 1, axis=1)
        excess = curves.at(points) - levels[:, None]
        after = np.maximum((excess < 0).argmax(axis=1), 1)
        near = points[rows, after - 1]
        far = points[rows, after]
        above = excess[rows, after - 1]
        below = excess[rows, after]
    # A straight line across the last section
    fall = np.where(below < above, above - below, 1)
    crossing = near + (far - near) * above / fall
    return np.where(below < 0, crossing, np.nan)


def relative_roots(curves: Curves, usable: np.ndarray, means: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, Scale]:
    """The roots for each level less an origin that is itself uncertain, as Normal(means, sds^2).

    The origin is profiled out. Where a curve has the slope b at the level u, that gives the difference
    u - mean - b sd^2, and the squared root r(u)^2 + (b sd)^2.
    """
    roots, levels = signed_roots(curves, usable, np.zeros(len(usable)))
    estimates, errors = own_estimates(followed(curves, usable), usable)
    scale = scale_of(estimates - means[usable], np.hypot(errors, sds[usable]))
    relative = np.zeros((len(usable), len(scale.grid)))
    for i in np.flatnonzero(usable):
        slopes = -roots[i] * np.gradient(roots[i], levels.grid)  # b = -r r', since l = top - r^2 / 2
        differences = np.maximum.accumulate(levels.grid - means[i] - slopes * sds[i] ** 2)
        profiled = np.sign(roots[i]) * np.hypot(roots[i], slopes * sds[i])
        relative[i] = np.interp(scale.grid, differences, profiled)
    return relative, scale
