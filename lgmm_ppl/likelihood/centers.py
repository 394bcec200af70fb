"""What each centre's own curve says: how precise it is, how theta moves it, and where it peaks."""

import numpy as np

from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral

_FLAT_SHARE = 0.002  # of the posterior precision, under which a curve counts as flat; a choice


def posterior_mean(integral: Integral, tabulated: np.ndarray, derivative: int) -> np.ndarray:
    """Of a derivative in gamma of what is tabulated at the curves' nodes: (centres, ..., nodes)."""
    weights = integral.masses @ integral.curves.interpolator(integral.grid.nodes, derivative).T
    return np.einsum("i...k,ik->i...", tabulated, weights)


def information(integral: Integral) -> np.ndarray:
    """Minus each curve's second derivative, averaged over the centre's posterior: (centres,)."""
    return np.maximum(-posterior_mean(integral, integral.curves.values, 2), 0)


def shifts(integral: Integral) -> np.ndarray:
    """The change in gamma that a unit step in theta amounts to: (centres, theta). For beta, the centre's mean X.

    It fades to 0 for a curve that says next to nothing about gamma.
    """
    precision = information(integral)
    least = _FLAT_SHARE / integral.gamma_sd**2
    inverse = precision / (precision**2 + least**2)  # 1 / precision, except near 0
    return -posterior_mean(integral, integral.curves.grads(), 1) * inverse[:, None]


def peaks(curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Each centre's own estimate of gamma, and its log-likelihood there."""
    nodes = curves.nodes
    rows = np.arange(len(curves.values))
    best = curves.values.argmax(axis=1)
    # The search zooms in, from two nodes on each side of the best: pieces share their ends, so one may be a repeat.
    low = nodes[np.maximum(best - 2, 0)]
    high = nodes[np.minimum(best + 2, len(nodes) - 1)]
    for _ in range(8):
        points = np.linspace(low, high, 9, axis=1)
        values = curves.at(points)
        best = values.argmax(axis=1)
        low = points[rows, np.maximum(best - 1, 0)]
        high = points[rows, np.minimum(best + 1, 8)]
    return points[rows, best], values[rows, best]
