"""The law of each centre's latest total, given its earlier periods and the population."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve
from scipy.special import softmax

from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.screening.funnel import laws
from lgmm_ppl.screening.totals import Totals, outcome_type

# These choices set only the accuracy and the cost.
_PLACES = np.linspace(0, 1, 1201)  # of each centre's own grid of levels
_NEGLIGIBLE = 36.0  # below the peak, in log density
_MOMENT_STEP, _FEWEST_MOMENTS, _MOST_MOMENTS = 0.15, 17, 513  # the levels at which the rows are traced
_MERGED_SDS = 0.15  # levels are merged if their expected totals are this close, in sds of chance
_HALVINGS = 60
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Forecast:
    """A mixture over each centre's possible levels. The first four fields are by such level."""

    center: np.ndarray
    masses: np.ndarray
    means: np.ndarray
    law: laws.Law
    is_count: bool
    bounds: np.ndarray  # (2, centres): totals that hold both ends of the interval

    @property
    def mean(self) -> np.ndarray:
        return np.bincount(self.center, self.masses * self.means)

    def cdf(self, totals: np.ndarray) -> np.ndarray:
        """For counts, with half the chance of the total itself."""
        return np.bincount(self.center, self.masses * self.law.cdf(totals[self.center]))

    def interval(self) -> dict[str, np.ndarray]:
        """The totals whose p-value would be 0.05 or more."""
        lower, upper = map(self._first_above, TAILS)
        return {"lower": lower, "upper": np.maximum(upper - self.is_count, lower)}

    def _first_above(self, level: float) -> np.ndarray:
        low, high = self.bounds
        for _ in range(_HALVINGS):
            if (high - low <= (1 if self.is_count else 1e-9 * (self.bounds[1] - self.bounds[0]))).all():
                break
            middle = np.ceil((low + high) / 2) if self.is_count else (low + high) / 2
            is_below = self.cdf(middle) < level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray(high + 0.0)


def forecast_of(totals: Totals, at: Integral, tested: np.ndarray) -> Forecast:
    lows, widths, masses = _latest_levels(at)
    kind, trials, masses = outcome_type(totals.fit), totals.trials[tested], masses[tested]
    means, variances = _moments(totals, lows, widths, tested)
    if kind != "amounts":
        means = np.clip(means, _TINY, trials[:, None] * (1 - _TINY) if kind == "events" else None)
        variances = np.maximum(variances, _TINY / 2)

    likely, margins = masses > 1e-6, 6 * np.sqrt(variances) + (0 if kind == "amounts" else 6)
    low, high = (side * np.where(likely, side * means + margins, -np.inf).max(axis=1) for side in (-1, 1))
    center, masses, means, variances = _merged(masses, means, variances)
    if kind != "amounts":
        low, high = np.floor(low).clip(-1), np.ceil(high).clip(None, trials + 1 if kind == "events" else None)
    return Forecast(
        center, masses, means, totals.law(means, variances, trials[center]), kind != "amounts", np.array([low, high])
    )


def _latest_levels(at: Integral) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each centre's latest level, given all but its latest rows: masses at lows + widths * `_PLACES`."""
    likelihood = layers_of(at.curves.likelihood)
    (curves, span), noise = likelihood.unit_curves(at.curves.theta), likelihood.laws(at.curves.theta)[0]
    prior = CubicSpline(at.grid.nodes, at.density.log_density, extrapolate=False)
    grid = np.linspace(at.grid.nodes[0], at.grid.nodes[-1], 2 * len(_PLACES))

    def from_past(part: Combination, _: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        past = part.forward(skips_latest=True)[0]
        logs = prior(grid) + past.values @ chebyshev.interpolator(past.breaks, grid)
        is_held = logs > logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
        margin = grid[1] - grid[0] + (1.4 * noise.reach if noise else 0)
        lows, highs = grid[is_held.argmax(axis=1)] - margin, grid[::-1][is_held[:, ::-1].argmax(axis=1)] + margin
        gammas = lows[:, None] + (highs - lows)[:, None] * _PLACES
        logs = np.nan_to_num(prior(gammas), nan=-np.inf) + chebyshev.at_own_points(past.breaks, past.values, gammas)
        masses = softmax(logs, axis=1)
        if noise:
            kernels = softmax(noise.logs((highs - lows)[:, None] * (_PLACES - 0.5))[0], axis=1)
            masses = fftconvolve(masses, kernels, "same", axes=1)
        return lows, highs - lows, np.where(masses > np.exp(-_NEGLIGIBLE), masses, 0)

    lows, widths, masses = map(np.concatenate, zip(*likelihood.by_blocks(curves, span, from_past), strict=True))
    return lows, widths, masses


def _moments(totals: Totals, lows: np.ndarray, widths: np.ndarray, tested: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the totals: (centres, `_PLACES`). They are smooth in the level, so fewer passes over the rows give them."""
    fitted = model_of(totals.fit)
    count = 0 if fitted.description["link"] == "identity" else widths.max() / _MOMENT_STEP
    places = np.linspace(0, 1, int(np.clip(count, _FEWEST_MOMENTS, _MOST_MOMENTS)))
    lows = lows + fitted.coding.center_matrix @ fitted.coding.alpha(np.asarray(totals.values["beta"]))

    def interpolated(moment: str) -> np.ndarray:
        values = np.transpose([totals.expected(lows + widths * place, moment)[tested] for place in places])
        found = CubicSpline(places, values, axis=1)(_PLACES)
        return np.clip(found, values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True))

    return interpolated("mean"), interpolated("variance")


def _merged(masses: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where chance is large beside the steps between levels, far fewer levels will do. Each keeps two moments."""
    steps = np.minimum(np.abs(np.diff(means, axis=1, prepend=means[:, :1])) / np.sqrt(variances) / _MERGED_SDS, 1)
    center, place = kept = np.nonzero(masses)
    keys = center * (len(_PLACES) + 1) + steps.cumsum(axis=1).astype(int)[center, place]
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    weights = masses[kept] / masses.sum(axis=1)[center]
    total = np.bincount(cell, weights)
    mean = np.bincount(cell, weights * means[kept]) / total
    variance = np.bincount(cell, weights * (variances[kept] + (means[kept] - mean[cell]) ** 2)) / total
    return center[first], total, mean, variance
