"""What each centre's own curve says: how precise it is, how theta moves it, and where it peaks."""

import numpy as np

from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.rows import NODES

_RELEVANT_DROP = 30.0  # below its peak, past which a curve's exact value changes no tail area above 1e-14
_CURVE_ERROR, _LAST_RISE = 0.01, 0.05
_MOST_ROUNDS = 10
_FLAT_SHARE = 0.002  # of the posterior precision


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
    inverse = precision / (precision**2 + (_FLAT_SHARE / integral.gamma_sd**2) ** 2)
    return -posterior_mean(integral, integral.curves.grads(), 1) * inverse[:, None]


def around_peaks(curves: Curves, low: float, high: float) -> Curves:
    """The curves from `low` to `high` at least, and on to each one's peak, accurate wherever they are not far below it.

    A curve with no peak, as of a centre with no events, is followed until it has all but stopped rising.
    """
    curves = curves.on([min(low, curves.breaks[0]), *curves.breaks, max(high, curves.breaks[-1])])
    for _ in range(_MOST_ROUNDS):
        values, (first, last) = curves.values, curves.breaks[[0, -1]]
        tops, wanted = values.max(axis=1), []
        for panel in curves.panels:
            if ((panel.error > _CURVE_ERROR) & (panel.values.max(axis=1) > tops - _RELEVANT_DROP)).any():
                wanted.append((panel.low + panel.high) / 2)
        for edge, inner, further in ((0, NODES // 2, 2 * first - last), (-1, -NODES // 2, 2 * last - first)):
            if ((values[:, edge] == tops) & (values[:, edge] - values[:, inner] > _LAST_RISE)).any():
                wanted.append(further)
        if not wanted:
            break
        curves = curves.on([*curves.breaks, *wanted])
    return curves


def peaks(curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Each centre's own estimate of gamma, and its log-likelihood there."""
    nodes, rows = curves.nodes, np.arange(len(curves.values))
    best = curves.values.argmax(axis=1)
    low, high = nodes[np.maximum(best - 2, 0)], nodes[np.minimum(best + 2, len(nodes) - 1)]  # panels share their ends
    for _ in range(8):
        points = np.linspace(low, high, 9, axis=1)
        values = curves.at(points)
        best = values.argmax(axis=1)
        low, high = points[rows, np.maximum(best - 1, 0)], points[rows, np.minimum(best + 1, 8)]
    return points[rows, best], values[rows, best]
