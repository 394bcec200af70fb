"""Curves that are one polynomial on each of several pieces, held as their values at the pieces' Chebyshev nodes.

`breaks` are the ends of the pieces. Values are (curves, pieces * NODES).
"""

import numpy as np
from numpy.polynomial import chebyshev

NODES = 16
_POINTS = chebyshev.chebpts2(NODES)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
_DERIVATIVES = [chebyshev.chebder(TO_COEFFICIENTS, order) for order in range(4)]
_AT_NODES = [chebyshev.chebvander(_POINTS, len(matrix) - 1) @ matrix for matrix in _DERIVATIVES]
_IMPOSSIBLE = -1e100  # stands for log(0), and stays finite in sums


def nodes_of(breaks: np.ndarray) -> np.ndarray:
    return (breaks[:-1, None] + np.diff(breaks)[:, None] * (_POINTS + 1) / 2).ravel()


def located(breaks: np.ndarray, points: np.ndarray, reach: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Each point's piece, and its place there, from -1 to 1. Beyond the range, the place stops at `reach`."""
    piece = np.searchsorted(breaks[1:-1], points)
    return piece, np.clip((points - breaks.take(piece)) * (2 / np.diff(breaks)).take(piece) - 1, -reach, reach)


def polynomials(local: np.ndarray) -> np.ndarray:
    """Chebyshev's: (places, NODES). Beyond -1 and 1, each goes on as a parabola."""
    rows, inside = np.empty((NODES, len(local))), local.clip(-1, 1)
    rows[0], rows[1], twice = 1, inside, 2 * inside
    for before, last, row in zip(rows, rows[1:], rows[2:], strict=False):
        np.subtract(np.multiply(twice, last, out=row), before, out=row)
    found, outside = np.ascontiguousarray(rows.T), np.flatnonzero(inside != local)
    beyond, squares = np.abs(local[outside, None]) - 1, np.arange(NODES) ** 2
    found[outside] *= 1 + beyond * squares * (1 + beyond * (squares - 1) / 6)
    return found


def coefficients_of(values: np.ndarray) -> np.ndarray:
    """(NODES, curves * pieces)"""
    return TO_COEFFICIENTS @ values.reshape(-1, NODES).T


def series(coefficients: np.ndarray, cell: np.ndarray, local: np.ndarray) -> np.ndarray:
    """The polynomial of each point's cell, which is curve * pieces + piece, by Clenshaw's recurrence."""
    last, before, twice = np.zeros(local.shape), np.zeros(local.shape), 2 * local
    for row in coefficients[:0:-1]:
        before = np.subtract(row.take(cell), before, out=before)
        before += twice * last
        last, before = before, last
    return coefficients[0].take(cell) + local * last - before


def at_own_points(breaks: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each curve at its own points (curves, k). Beyond the range, a curve keeps its last value."""
    piece, local = located(breaks, points)
    return series(coefficients_of(values), np.arange(len(points))[:, None] * (len(breaks) - 1) + piece, local)


def interpolator(breaks: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The matrix (pieces * NODES, points) that takes tabulated values to values, or a derivative, at the points."""
    piece, local = located(breaks, points)
    basis = np.cos(np.arccos(local)[:, None] * np.arange(NODES - derivative))
    matrix = np.zeros((len(points), len(breaks) - 1, NODES))
    matrix[np.arange(len(points)), piece] = (
        basis @ _DERIVATIVES[derivative] * (2 / np.diff(breaks))[piece, None] ** derivative
    )
    return matrix.reshape(len(points), -1).T


def own_weights(breaks: np.ndarray, points: np.ndarray, masses: np.ndarray, derivative: int) -> np.ndarray:
    """Weights on the nodes, which average each curve or a derivative over its own points (curves, k)."""
    weights = np.zeros((len(points), len(breaks) - 1, NODES))
    for column, mass in zip(points.T, masses, strict=True):
        piece, local = located(breaks, column)
        basis = polynomials(local)[:, : NODES - derivative] @ _DERIVATIVES[derivative]
        weights[np.arange(len(points)), piece] += mass * basis * (2 / np.diff(breaks))[piece, None] ** derivative
    return weights.reshape(len(points), -1)


def derivative_at_nodes(breaks: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Each piece's own, so the two values at a shared end can differ."""
    standard = values.reshape(-1, NODES) @ _AT_NODES[order].T
    return standard.reshape(values.shape) * np.repeat(2 / np.diff(breaks), NODES) ** order


def split(low: float, high: float, excess: float) -> list[float]:
    """Where to cut a piece whose error is `excess` times too large: in two, or in three if that would not do."""
    return list(np.linspace(low, high, 3 if excess < 1e4 else 4)[1:-1])


def bound_rough(values: np.ndarray, grads: np.ndarray) -> np.ndarray:
    """The interpolation error of one piece's values (curves, NODES), with grads (curves, theta, NODES).

    A polynomial through a plunging curve can overshoot by any amount. Such a curve is overwritten with an upper bound,
    and its error is given as 1. If the bound ever attracts posterior mass, the piece is split.
    """
    values[~(values > _IMPOSSIBLE)] = _IMPOSSIBLE
    error = np.abs(values @ TO_COEFFICIENTS[-2:].T).sum(axis=1)
    rough = (error > 1) | ~np.isfinite(grads.sum(axis=(1, 2)))
    if rough.any():
        top = values[rough].max(axis=1)
        has_peak = top > values[rough][:, [0, -1]].max(axis=1) + 1e-6 * (1 + np.abs(top))
        values[rough] = (top + has_peak * np.minimum(error[rough], np.abs(top)))[:, None]
        grads[rough], error[rough] = 0, 1
    return error
