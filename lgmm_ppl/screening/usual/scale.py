"""Rough and robust figures that place the outlier test's grid and priors. Arrays in, arrays out."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

# These are choices.
_GRID_STEP = 0.02  # in spreads near the middle, and as a share of the distance far from it
_REACH = 12.0  # in spreads. A centre further out counts as at this distance when the population is estimated
_MARGIN = 4.0  # the grid goes this many errors beyond every estimate
_ENOUGH_CENTERS = 10  # to show the spread by themselves
_TOO_ROUGH = 5.0  # a centre whose error is this many times that spread says nothing about it
_OUTER_SHARE = 0.15  # just over the most outliers on one side that the priors allow


class Scale(NamedTuple):
    """Where the centres lie and how widely, and a grid that covers them all."""

    middle: float  # of the centres' own estimates
    spread: float  # their robust sd, or the noise if that is larger
    noise: float  # the error of a fairly precise centre's own estimate
    grid: np.ndarray  # values of gamma

    @property
    def is_near(self) -> np.ndarray:
        return np.abs(self.grid - self.middle) <= _REACH * self.spread


def scale_of(estimates: np.ndarray, errors: np.ndarray) -> Scale:
    """From each centre's own estimate of gamma and its standard error. No one centre can move it far."""
    # The precise centres give a first spread, which says which of the others are precise enough to count.
    small_error = np.sort(errors)[min(len(errors) // 4, _ENOUGH_CENTERS)]
    is_precise = errors <= _TOO_ROUGH * small_error
    first_spread = max(small_error, _robust_sd(estimates[is_precise]))
    useful = errors <= _TOO_ROUGH * first_spread

    middle = float(np.median(estimates[useful]))
    noise = float(np.quantile(errors[useful], 0.25))
    spread = max(_robust_sd(estimates[useful]), noise)

    # grid_k = middle + spread sinh(k step), for whole numbers k from -below to above
    margins = _MARGIN * np.minimum(errors, _REACH * spread)
    reaches = [max(_REACH, np.max(side * (estimates - middle) + margins) / spread) for side in (-1, 1)]
    below, above = np.ceil(np.arcsinh(reaches) / _GRID_STEP)
    grid = middle + spread * np.sinh(_GRID_STEP * np.arange(-below, above + 1))
    return Scale(middle=middle, spread=spread, noise=noise, grid=grid)


def _robust_sd(values: np.ndarray) -> float:
    """The median absolute deviation is 0 when half the centres have no events, so a wider range backs it up."""
    ranked = np.sort(values)
    skipped = int(np.ceil(_OUTER_SHARE * (len(values) - 1)))
    by_range = (ranked[-1 - skipped] - ranked[skipped]) / (2 * ndtri(1 - _OUTER_SHARE))
    by_deviation = np.median(np.abs(values - np.median(values))) / ndtri(0.75)
    return float(max(by_deviation, by_range))
