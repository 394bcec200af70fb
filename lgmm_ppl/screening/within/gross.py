"""Gross steps between periods, such as a return of 0 events, and the estimates without the centres that have them.

A few such values inflate the variation within centres, and so would widen every centre's forecast.
"""

import numpy as np
import pandas as pd
from scipy import stats

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.estimation.profile import ascend
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.screening.usual.roots import followed, own_estimates

# These are choices.
_GROSS = 5.0**2  # a step's deviance
_LEAST_INFLATION = 0.2  # of the steps' variance, by all the gross ones together, for them to matter
_MOST_GROSS = 0.25  # of the centres
_PRECISE_SHARE, _FEWEST_PRECISE = 0.1, 20  # of the steps
_TOLERANCE = 0.01


def gross_steps(at: Integral, is_exposed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By centre: whether it has a gross step at all, and before the latest period. `is_exposed` is by unit."""
    likelihood, count = layers_of(at.curves.likelihood).without_gradients(), len(at.masses)
    curves = followed(likelihood.unit_curves(at.curves.theta)[0], is_exposed)
    levels, errors = np.zeros((2, len(is_exposed)))
    levels[is_exposed], errors[is_exposed] = own_estimates(curves, is_exposed)
    used = np.flatnonzero(is_exposed)
    is_pair = np.diff(likelihood.owner[used]) == 0
    first, second = used[:-1][is_pair], used[1:][is_pair]
    if len(first) < _FEWEST_PRECISE:
        return np.zeros(count, bool), np.zeros(count, bool)
    steps, lags = pd.Series(levels[second] - levels[first]), likelihood.lag
    shared = steps.groupby([lags[first], lags[second]]).transform("median").to_numpy()
    spans, noise = lags[first] - lags[second], errors[first] ** 2 + errors[second] ** 2
    variance = spans * _usual_variance((steps.to_numpy() - shared) ** 2 / spans, noise / spans)

    def deviances(own: np.ndarray, other: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """By the curve itself, since the error of a period with no events is far from normal."""
        points = np.repeat(levels[:, None], 33, axis=1)
        points[own] = np.linspace(levels[other] + shift, levels[own], 33, axis=1)
        logs = curves.at(points)[own]
        penalties = (points[own] - points[own, :1]) ** 2 / (variance + errors[other] ** 2)[:, None]
        return np.asarray((2 * (logs[:, -1:] - logs) + penalties).min(axis=1))

    found = np.maximum(deviances(second, first, shared), deviances(first, second, -shared))
    is_gross, owner = found > _GROSS, likelihood.owner[first]
    has_any, has_earlier = (np.bincount(owner, which, count) > 0 for which in (is_gross, is_gross & (lags[second] > 0)))
    matters = found[is_gross].sum() > _LEAST_INFLATION * len(found) and has_any.mean() <= _MOST_GROSS
    return has_any & matters, has_earlier & matters


def _usual_variance(squares: np.ndarray, noise: np.ndarray) -> float:
    """Of a step beyond chance: a generous median, of all the steps or of the most precise, whichever is larger."""
    excess = (squares / stats.chi2.median(1) - noise)[np.argsort(noise)]
    counts = (len(excess), max(int(_PRECISE_SHARE * len(excess)), _FEWEST_PRECISE))
    return max(0.0, *(float(np.quantile(excess[:count], 0.5 + 0.5 / np.sqrt(count))) for count in counts))


def estimated_without(estimate: Estimate, is_gross: np.ndarray) -> Integral:
    """The integral for all the centres, at the estimates that the others give."""
    at, others = estimate.integral.rough_if_costly(), estimate.likelihood.of_centers(np.flatnonzero(~is_gross))
    curves = Curves(others, at.curves.theta, tolerance_factor=at.curves.tolerance_factor)
    start = integrate(curves, at.parameterization, at.hyper, at.position)
    found = ascend(start, estimate.solution.point.space, estimate.gaussian.theta_scale, _TOLERANCE)
    return at.without_gradients().moved(found.point.whole)
