"""What the population and a centre's other units or periods say about its gamma."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from lgmm_ppl.likelihood.integral import Integral

_POINTS = 2001  # across the range of gamma; a choice


def fine_grid(at: Integral) -> np.ndarray:
    """The integral's own grid resolves each centre's posterior, and these distributions can lie elsewhere."""
    return np.linspace(at.grid.nodes[0], at.grid.nodes[-1], _POINTS)


def log_population(at: Integral) -> Callable[[np.ndarray], np.ndarray]:
    spline = CubicSpline(at.grid.nodes, at.density.log_density, extrapolate=False)
    return lambda gammas: np.nan_to_num(spline(gammas), nan=-np.inf)


def mean_and_sd(logs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(distributions, 2), from their log densities on an even grid."""
    masses, centred = softmax(logs, axis=1), grid - grid.mean()
    means = masses @ centred
    variances = np.maximum(masses @ centred**2 - means**2, np.diff(grid)[0] ** 2)
    return np.column_stack([means + grid.mean(), np.sqrt(variances)])
