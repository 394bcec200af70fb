"""From the centres' curves to what the outlier test reads: their signed roots, and a scale."""

import numpy as np

from lgmm_ppl.likelihood.centers import peaks
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.screening.usual.scale import Scale, scale_of

# These are choices, in units of log-likelihood.
_RELEVANT_DROP = 30.0  # below its peak, past which a curve's exact value changes no tail area above 1e-14
_CURVE_ERROR = 0.01
_LAST_RISE = 0.002  # over the outer half of a piece, under which a curve with no peak has levelled off
_ONE_ERROR, _TWO_ERRORS = 0.5, 2.0  # the drops at which the signed root is 1 and 2
_MOST_ROUNDS = 12
_SECTIONS, _SECTION_ROUNDS = 16, 4


def signed_roots(curves: Curves, usable: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, Scale]:
    """The roots (centres, grid) of the curves, each moved along gamma by its shift. They are 0 if not `usable`."""
    curves = followed(curves, usable)
    estimates, errors = own_estimates(curves, usable)
    scale = scale_of(estimates + shifts[usable], errors)
    first, last = curves.breaks[[0, -1]]
    curves = followed(curves.on([min(scale.grid[0], first), *curves.breaks, max(scale.grid[-1], last)]), usable)
    (best, tops), points = peaks(curves), scale.grid - shifts[:, None]
    roots = np.sign(best[:, None] - points) * np.sqrt(2 * np.maximum(tops[:, None] - curves.at(points), 0))
    return np.where(usable[:, None], roots, 0), scale


def followed(curves: Curves, usable: np.ndarray) -> Curves:
    """The curves on a range that shows each one's peak and width, accurate wherever they are not far below the peak.

    A curve with no peak, as of a centre with no events, is followed until it has all but stopped rising.
    """
    for _ in range(_MOST_ROUNDS):
        values, (first, last) = curves.values[usable], curves.breaks[[0, -1]]
        tops, half, wanted = values.max(axis=1), values.shape[1] // len(curves.pieces) // 2, []
        for piece in curves.pieces:
            if (
                (piece.error[usable] > _CURVE_ERROR) & (piece.values[usable].max(axis=1) > tops - _RELEVANT_DROP)
            ).any():
                wanted.append((piece.low + piece.high) / 2)
        for edge, inner, further in ((0, half, 2 * first - last), (-1, -half, 2 * last - first)):
            drop, rise = tops - values[:, edge], values[:, edge] - values[:, inner]
            is_level = (drop < _LAST_RISE) & (np.abs(rise) < _LAST_RISE)
            if ((drop < _TWO_ERRORS) & ~is_level).any():
                wanted.append(further)
        if not wanted:
            break
        curves = curves.on([*curves.breaks, *wanted])
    return curves


def own_estimates(curves: Curves, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each usable centre's estimate and its standard error, from where its curve has fallen by one and two errors.

    A curve with no peak only bounds gamma. Its estimate is that bound, which for counts is the usual half an event.
    If the pooled estimate lies within the bound, it is that: a tiny centre with no events is no sign of a high rate.
    """
    best, tops = peaks(curves)
    low, lower, high, higher = (
        _crossing(curves, best, end, tops - drop)[usable]
        for end in curves.breaks[[0, -1]]
        for drop in (_ONE_ERROR, _TWO_ERRORS)
    )
    pooled = _pooled_peak(curves, usable)
    estimates = np.where(np.isnan(high - low), np.fmax(np.fmin(pooled, high), low), best[usable])
    errors = np.where(np.isnan(high - low), np.fmax(low - lower, higher - high), (high - low) / 2)
    is_known = errors > 0
    return estimates, np.where(is_known, errors, errors[is_known].max() if is_known.any() else np.ptp(curves.breaks))


def _pooled_peak(curves: Curves, usable: np.ndarray) -> float:
    total, points = curves.values[usable].sum(axis=0), curves.nodes
    for _ in range(_SECTION_ROUNDS + 1):
        best = (total @ curves.interpolator(points)).argmax()
        peak, low, high = points[best], points[max(best - 2, 0)], points[min(best + 2, len(points) - 1)]
        points = np.linspace(low, high, 4 * _SECTIONS + 1)
    return float(peak)


def _crossing(curves: Curves, starts: np.ndarray, end: float, levels: np.ndarray) -> np.ndarray:
    """Where each curve first falls to its level, going from its start towards the end. NaN if it never does."""
    rows, near, far = np.arange(len(starts)), starts, np.full(len(starts), end)
    for _ in range(_SECTION_ROUNDS):
        points = np.linspace(near, far, _SECTIONS + 1, axis=1)
        excess = curves.at(points) - levels[:, None]
        after = np.maximum((excess < 0).argmax(axis=1), 1)
        near, far, above, below = (
            points[rows, after - 1],
            points[rows, after],
            excess[rows, after - 1],
            excess[rows, after],
        )
    return np.where(below < 0, near + (far - near) * above / np.where(below < above, above - below, 1), np.nan)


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
        slopes = -roots[i] * np.gradient(roots[i], levels.grid)
        differences = np.maximum.accumulate(levels.grid - means[i] - slopes * sds[i] ** 2)
        relative[i] = np.interp(scale.grid, differences, np.sign(roots[i]) * np.hypot(roots[i], slopes * sds[i]))
    return relative, scale
