"""Curves that are one polynomial on each of several pieces, held as their values at the pieces' Chebyshev nodes.

`breaks` are the ends of the pieces. Values are (curves, pieces * NODES).
"""

import numpy as np
from numpy.polynomial import chebyshev

NODES = 16
_POINTS = chebyshev.chebpts2(NODES)
# These matrices take a piece's values to its Chebyshev coefficients; and, for each order of derivative, to the
# derivative's coefficients and to its values.
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
_DERIVATIVES = [chebyshev.chebder(TO_COEFFICIENTS, order) for order in range(4)]
_AT_NODES = [chebyshev.chebvander(_POINTS, len(matrix) - 1) @ matrix for matrix in _DERIVATIVES]
_IMPOSSIBLE = -1e100  # stands for log(0), and stays finite in sums


def nodes_of(breaks: np.ndarray) -> np.ndarray:
    return (breaks[:-1, None] + np.diff(breaks)[:, None] * (_POINTS + 1) / 2).ravel()


def located(breaks: np.ndarray, points: np.ndarray, reach: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Each point's piece, and its place there, from -1 to 1. Beyond the range, the place stops at `reach`."""
    piece = np.searchsorted(breaks[1:-1], points)
    stretch = 2 / np.diff(breaks)
    local = (points - breaks.take(piece)) * stretch.take(piece) - 1
    return piece, np.clip(local, -reach, reach)


def polynomials(local: np.ndarray) -> np.ndarray:
    """Chebyshev's: (places, NODES). Beyond -1 and 1, each goes on as a parabola."""
    rows = np.empty((NODES, len(local)))
    inside = local.clip(-1, 1)
    rows[0] = 1
    rows[1] = inside
    twice = 2 * inside
    for before, last, row in zip(rows, rows[1:], rows[2:], strict=False):  # T_k+1 = 2 x T_k - T_k-1, in place
        np.multiply(twice, last, out=row)
        row -= before
    found = np.ascontiguousarray(rows.T)

    # At 1, T_k has the slope k^2 and the second derivative k^2 (k^2 - 1) / 3.
    outside = np.flatnonzero(inside != local)
    beyond = np.abs(local[outside, None]) - 1
    squares = np.arange(NODES) ** 2
    found[outside] *= 1 + beyond * squares * (1 + beyond * (squares - 1) / 6)
    return found


def coefficients_of(values: np.ndarray) -> np.ndarray:
    """The Chebyshev coefficients of each curve on each piece: (NODES, curves * pieces)."""
    return TO_COEFFICIENTS @ values.reshape(-1, NODES).T


def series(coefficients: np.ndarray, cell: np.ndarray, local: np.ndarray) -> np.ndarray:
    """The polynomial of each point's cell, which is curve * pieces + piece, by Clenshaw's recurrence.

    b_k = c_k + 2 x b_k+1 - b_k+2, and the sum is c_0 + x b_1 - b_2
    """
    last = np.zeros(local.shape)
    before = np.zeros(local.shape)
    twice = 2 * local
    for row in coefficients[:0:-1]:
        own = row.take(cell, mode="clip")  # no cell is out of range, but this mode is faster
        before = np.subtract(own, before, out=before)
        before += twice * last
        last, before = before, last
    return coefficients[0].take(cell) + local * last - before


def at_own_points(breaks: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each curve at its own points (curves, k). Beyond the range, a curve keeps its last value."""
    piece, local = located(breaks, points)
    curve = np.arange(len(points))[:, None]
    cell = curve * (len(breaks) - 1) + piece
    return series(coefficients_of(values), cell, local)


def interpolator(breaks: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The matrix (pieces * NODES, points) that takes tabulated values to values, or a derivative, at the points."""
    piece, local = located(breaks, points)
    basis = np.cos(np.arccos(local)[:, None] * np.arange(NODES - derivative))  # T_k(x) = cos(k arccos x)
    stretch = 2 / np.diff(breaks)
    matrix = np.zeros((len(points), len(breaks) - 1, NODES))
    matrix[np.arange(len(points)), piece] = basis @ _DERIVATIVES[derivative] * stretch[piece, None] ** derivative
    return matrix.reshape(len(points), -1).T


def own_weights(breaks: np.ndarray, points: np.ndarray, masses: np.ndarray, derivative: int) -> np.ndarray:
    """Weights on the nodes, which average each curve or a derivative over its own points (curves, k)."""
    weights = np.zeros((len(points), len(breaks) - 1, NODES))
    stretch = 2 / np.diff(breaks)
    for column, mass in zip(points.T, masses, strict=True):
        piece, local = located(breaks, column)
        basis = polynomials(local)[:, : NODES - derivative] @ _DERIVATIVES[derivative]
        weights[np.arange(len(points)), piece] += mass * basis * stretch[piece, None] ** derivative
    return weights.reshape(len(points), -1)


def derivative_at_nodes(breaks: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Each piece's own, so the two values at a shared end can differ."""
    standard = values.reshape(-1, NODES) @ _AT_NODES[order].T
    return standard.reshape(values.shape) * np.repeat(2 / np.diff(breaks), NODES) ** order


def splits(breaks: np.ndarray, excess: np.ndarray) -> list[float]:
    """Where to cut the pieces, whose errors are `excess` times what is allowed: in two, or three if that would fail."""
    cuts: list[float] = []
    for low, high, times in zip(breaks[:-1], breaks[1:], excess, strict=True):
        if times > 1:
            parts = 2 if times < 1e4 else 3
            cuts.extend(np.linspace(low, high, parts + 1)[1:-1])
    return cuts


def bound_rough(values: np.ndarray, grads: np.ndarray) -> np.ndarray:
    """The interpolation error of one piece's values (curves, NODES), with grads (curves, theta, NODES).

    A polynomial through a plunging curve can overshoot by any amount. Such a curve is overwritten with an upper bound,
    and its error is given as 1. If the bound ever attracts posterior mass, the piece is split.
    """
    values[~(values > _IMPOSSIBLE)] = _IMPOSSIBLE  # NaN too
    error = np.abs(values @ TO_COEFFICIENTS[-2:].T).sum(axis=1)  # the size of the last two coefficients
    rough = (error > 1) | ~np.isfinite(grads.sum(axis=(1, 2)))
    if rough.any():
        top = values[rough].max(axis=1)
        at_ends = values[rough][:, [0, -1]].max(axis=1)
        has_peak = top > at_ends + 1e-6 * (1 + np.abs(top))
        # A peak between two nodes is higher than either.
        allowance = np.where(has_peak, np.minimum(error[rough], np.abs(top)), 0)
        values[rough] = (top + allowance)[:, None]
        grads[rough] = 0
        error[rough] = 1
    return error
