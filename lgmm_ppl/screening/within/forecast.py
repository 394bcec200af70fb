"""The law of each centre's latest total, given its earlier periods and the population."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve
from scipy.special import softmax

from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.fitting.totals import Totals
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.screening.funnel import laws

# These choices set only the accuracy and the cost.
_PLACES = np.linspace(0, 1, 1201)  # of each centre's own grid of levels
_NEGLIGIBLE = 36.0  # below the peak, in log density
# The levels at which the rows are traced
_MOMENT_STEP = 0.15
_FEWEST_MOMENTS = 17
_MOST_MOMENTS = 513
_MERGED_SDS = 0.15  # levels are merged if their expected totals are this close, in sds of chance
_HALVINGS = 60
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Forecast:
    """A mixture over each centre's possible levels. The first four fields are by such level."""

    center: np.ndarray  # whose level it is
    masses: np.ndarray  # they sum to 1 in each centre
    means: np.ndarray  # of the total, at that level
    law: laws.Law  # of the total by chance alone, at that level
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
        if self.is_count:
            upper = upper - 1  # the last count below the upper tail
        return {"lower": lower, "upper": np.maximum(upper, lower)}

    def _first_above(self, level: float) -> np.ndarray:
        """The least total at which the cdf reaches the level, by bisection."""
        low, high = self.bounds
        tolerance = 1 if self.is_count else 1e-9 * (high - low)
        for _ in range(_HALVINGS):
            if (high - low <= tolerance).all():
                break
            middle = (low + high) / 2
            if self.is_count:
                middle = np.ceil(middle)
            is_below = self.cdf(middle) < level
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        return np.asarray(high + 0.0)  # adding 0 turns -0 into 0


def forecast_of(totals: Totals, at: Integral, tested: np.ndarray) -> Forecast:
    """For the tested centres: P(total | past) = sum over levels of P(level | past) P(total | level)."""
    kind = totals.outcome_type
    is_count = kind != "amounts"
    trials = totals.trials[tested]
    lows, widths, masses = _latest_levels(at)
    masses = masses[tested]
    means, variances = _moments(totals, lows, widths, tested)
    if is_count:
        highest_mean = trials[:, None] * (1 - _TINY) if kind == "events" else None
        means = np.clip(means, _TINY, highest_mean)
        variances = np.maximum(variances, _TINY / 2)

    # The interval is sought within 6 sds of every likely level's mean, and for counts within 6 events more.
    is_likely = masses > 1e-6
    margins = 6 * np.sqrt(variances)
    if is_count:
        margins = margins + 6
    low = np.where(is_likely, means - margins, np.inf).min(axis=1)
    high = np.where(is_likely, means + margins, -np.inf).max(axis=1)
    if is_count:
        low = np.maximum(np.floor(low), -1)
        high = np.ceil(high)
    if kind == "events":
        high = np.minimum(high, trials + 1)

    center, masses, means, variances = _merged(masses, means, variances)
    return Forecast(
        center=center,
        masses=masses,
        means=means,
        law=laws.law_of(totals.law, means, variances, trials[center]),
        is_count=is_count,
        bounds=np.array([low, high]),
    )


def _latest_levels(at: Integral) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each centre's latest level, given all but its latest rows: masses at lows + widths * `_PLACES`.

    p(gamma | past) is proportional to g(gamma) f(past | gamma), and the level is gamma plus the period's own effect.
    """
    likelihood = layers_of(at.curves.likelihood)
    curves, span = likelihood.unit_curves(at.curves.theta)
    noise = likelihood.laws(at.curves.theta)[0]  # the law of a period's own effect
    log_prior = CubicSpline(at.grid.nodes, at.density.log_density, extrapolate=False)
    grid = np.linspace(at.grid.nodes[0], at.grid.nodes[-1], 2 * len(_PLACES))
    margin = grid[1] - grid[0]
    if noise:
        margin += 1.4 * noise.reach

    def from_past(part: Combination, _: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        past = part.forward(skips_latest=True)[0]

        # On a common grid, find the range that holds each centre's mass.
        logs = log_prior(grid) + past.values @ chebyshev.interpolator(past.breaks, grid)
        has_mass = logs > logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
        lows = grid[has_mass.argmax(axis=1)] - margin
        highs = grid[::-1][has_mass[:, ::-1].argmax(axis=1)] + margin
        widths = highs - lows

        # On the centre's own grid, p(gamma | past)
        gammas = lows[:, None] + widths[:, None] * _PLACES
        prior_logs = np.nan_to_num(log_prior(gammas), nan=-np.inf)
        past_logs = chebyshev.at_own_points(past.breaks, past.values, gammas)
        masses = softmax(prior_logs + past_logs, axis=1)

        if noise:  # adding the period's effect is a convolution
            effects = widths[:, None] * (_PLACES - 0.5)
            effect_masses = softmax(noise.logs(effects)[0], axis=1)
            masses = fftconvolve(masses, effect_masses, "same", axes=1)
        return lows, widths, np.where(masses > np.exp(-_NEGLIGIBLE), masses, 0)

    blocks = likelihood.by_blocks(curves, span, from_past)
    lows, widths, masses = map(np.concatenate, zip(*blocks, strict=True))
    return lows, widths, masses


def _moments(totals: Totals, lows: np.ndarray, widths: np.ndarray, tested: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the totals: (centres, `_PLACES`). They are smooth in the level, so fewer passes over the rows give them."""
    if totals.model.description["link"] == "identity":
        count = _FEWEST_MOMENTS
    else:
        count = int(np.clip(widths.max() / _MOMENT_STEP, _FEWEST_MOMENTS, _MOST_MOMENTS))
    places = np.linspace(0, 1, count)
    lows = lows + totals.center_part

    def interpolated(moment: str) -> np.ndarray:
        values = np.transpose([totals.expected(lows + widths * place, moment)[tested] for place in places])
        found = CubicSpline(places, values, axis=1)(_PLACES)
        return np.clip(found, values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True))

    return interpolated("mean"), interpolated("variance")


def _merged(masses: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where chance is large beside the steps between levels, far fewer levels will do. Each keeps two moments."""
    # A new cell begins each time that the mean has moved by another `_MERGED_SDS`.
    steps = np.abs(np.diff(means, axis=1, prepend=means[:, :1]))
    shares_of_cell = np.minimum(steps / np.sqrt(variances) / _MERGED_SDS, 1)
    cell_in_center = shares_of_cell.cumsum(axis=1).astype(int)

    kept = np.nonzero(masses)
    center, _ = kept
    keys = center * (len(_PLACES) + 1) + cell_in_center[kept]
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)

    weights = masses[kept] / masses.sum(axis=1)[center]
    total = np.bincount(cell, weights)
    mean = np.bincount(cell, weights * means[kept]) / total
    variance = np.bincount(cell, weights * (variances[kept] + (means[kept] - mean[cell]) ** 2)) / total
    return center[first], total, mean, variance
