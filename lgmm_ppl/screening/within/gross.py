"""Gross steps between periods, such as a return of 0 events, and the estimates without the centres that have them.

A few such values inflate the variation within centres, and so would widen every centre's forecast.
"""

from typing import NamedTuple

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
_PRECISE_SHARE = 0.1  # of the steps, which count as the most precise
_FEWEST_PRECISE = 20
_PROFILE_POINTS = 33  # levels at which a step's deviance is tried
_TOLERANCE = 0.01  # of the fit without the gross centres


class GrossSteps(NamedTuple):
    """Which centres have a gross step, and where the largest step is."""

    has_any: np.ndarray  # by centre
    has_earlier: np.ndarray  # before the latest period
    largest_center: int
    largest_lags: tuple[int, int]  # of the period before that step, and of the one after it


def gross_steps(at: Integral, is_exposed: np.ndarray) -> GrossSteps | None:
    """None if there are none that matter. `is_exposed` is by unit."""
    likelihood = layers_of(at.curves.likelihood).without_gradients()
    count = len(at.masses)
    curves = followed(likelihood.unit_curves(at.curves.theta)[0], is_exposed)
    levels, errors = np.zeros((2, len(is_exposed)))
    levels[is_exposed], errors[is_exposed] = own_estimates(curves, is_exposed)

    # A step joins two successive periods with cases, in one centre.
    used = np.flatnonzero(is_exposed)
    is_pair = np.diff(likelihood.owner[used]) == 0
    first = used[:-1][is_pair]
    second = used[1:][is_pair]
    if len(first) < _FEWEST_PRECISE:
        return None
    steps = levels[second] - levels[first]

    # step = the median step between those periods + drift + chance, where the drift's variance grows with the span
    lags = likelihood.lag
    shared = pd.Series(steps).groupby([lags[first], lags[second]]).transform("median").to_numpy()
    spans = lags[first] - lags[second]
    by_chance = errors[first] ** 2 + errors[second] ** 2
    by_drift = spans * _usual_variance((steps - shared) ** 2 / spans, by_chance / spans)

    def deviances(own: np.ndarray, other: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """By the curve l itself, since the error of a period with no events is far from normal.

        min over x of 2 (l(own level) - l(x)) + (x - other level - shift)^2 / (drift's variance + other's error^2)
        """
        points = np.repeat(levels[:, None], _PROFILE_POINTS, axis=1)
        points[own] = np.linspace(levels[other] + shift, levels[own], _PROFILE_POINTS, axis=1)
        logs = curves.at(points)[own]
        drops = logs[:, -1:] - logs
        variances = by_drift + errors[other] ** 2
        penalties = (points[own] - points[own, :1]) ** 2 / variances[:, None]
        return np.asarray((2 * drops + penalties).min(axis=1))

    deviance = np.maximum(deviances(second, first, shared), deviances(first, second, -shared))
    is_gross = deviance > _GROSS
    is_earlier = lags[second] > 0
    owner = likelihood.owner[first]
    has_any = np.bincount(owner, is_gross, count) > 0
    has_earlier = np.bincount(owner, is_gross & is_earlier, count) > 0

    inflates = deviance[is_gross].sum() > _LEAST_INFLATION * len(deviance)
    if not inflates or has_any.mean() > _MOST_GROSS:
        return None
    largest = deviance.argmax()
    return GrossSteps(
        has_any=has_any,
        has_earlier=has_earlier,
        largest_center=int(owner[largest]),
        largest_lags=(int(lags[first[largest]]), int(lags[second[largest]])),
    )


def _usual_variance(squares: np.ndarray, by_chance: np.ndarray) -> float:
    """Of a step beyond chance: a generous median, of all the steps or of the most precise, whichever is larger."""
    excess = squares / stats.chi2.median(1) - by_chance
    excess = excess[np.argsort(by_chance)]  # the most precise first

    def generous_median(count: int) -> float:
        """The quantile one standard error above the median."""
        return float(np.quantile(excess[:count], 0.5 + 0.5 / np.sqrt(count)))

    n_precise = max(int(_PRECISE_SHARE * len(excess)), _FEWEST_PRECISE)
    return max(0.0, generous_median(len(excess)), generous_median(n_precise))


def estimated_without(estimate: Estimate, is_gross: np.ndarray) -> Integral:
    """The integral for all the centres, at the estimates that the others give."""
    at = estimate.integral.rough_if_costly()
    others = estimate.likelihood.of_centers(np.flatnonzero(~is_gross))
    curves = Curves(others, at.curves.theta, tolerance_factor=at.curves.tolerance_factor)
    start = integrate(curves, at.parameterization, at.hyper, at.position)
    found = ascend(start, estimate.solution.point.space, estimate.gaussian.theta_scale, _TOLERANCE)
    return at.without_gradients().moved(found.point.whole)
