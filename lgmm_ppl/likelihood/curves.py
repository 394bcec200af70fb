"""Each centre's log-likelihood as a function of gamma, tabulated once so that no later step needs the rows.

The range is cut into pieces shared by all centres. On each, the curves are Chebyshev interpolants.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.base import Likelihood


@dataclass(frozen=True, eq=False)
class Piece:
    """All the centres' curves on one interval of gamma, at its Chebyshev nodes."""

    low: float
    high: float
    values: np.ndarray  # (centres, NODES)
    grads: np.ndarray  # (centres, theta, NODES)
    error: np.ndarray  # (centres,), of the interpolant; 1 where `values` is only an upper bound


def piece_nodes(low: float, high: float) -> np.ndarray:
    return chebyshev.nodes_of(np.array([low, high]))


def _tabulate(likelihood: Likelihood, theta: np.ndarray, low: float, high: float) -> Piece:
    values, grads = likelihood.tabulate(theta, piece_nodes(low, high))
    error = chebyshev.bound_rough(values, grads)
    return Piece(low=low, high=high, values=values, grads=grads, error=error)


@dataclass(frozen=True, eq=False)
class Curves:
    """l_i(gamma) = log f(Y_i | gamma; theta) for every centre i, at one theta."""

    likelihood: Likelihood
    theta: np.ndarray
    pieces: tuple[Piece, ...] = ()
    tolerance_factor: float = 1.0  # how many times the contract's error is tolerated: more while theta is still far off

    def on(self, breaks: Iterable[float]) -> "Curves":
        """The curves on these pieces; only new ones cost a pass over the rows."""
        known = {(piece.low, piece.high): piece for piece in self.pieces}
        ends = sorted(set(breaks))
        spans = list(zip(ends, ends[1:], strict=False))
        if spans == list(known):
            return self
        likelihood = self.likelihood.covering(self.theta, ends[0], ends[-1], self.tolerance_factor)
        pieces = tuple(known.get(span) or _tabulate(likelihood, self.theta, *span) for span in spans)
        return Curves(likelihood, self.theta, pieces, self.tolerance_factor)

    def without_gradients(self) -> "Curves":
        pieces = tuple(replace(piece, grads=piece.grads[:, :0]) for piece in self.pieces)
        return replace(self, likelihood=self.likelihood.without_gradients(), pieces=pieces)

    @functools.cached_property
    def breaks(self) -> np.ndarray:
        return np.array([*(piece.low for piece in self.pieces), self.pieces[-1].high])

    @functools.cached_property
    def values(self) -> np.ndarray:
        """(centres, pieces * NODES)"""
        return np.concatenate([piece.values for piece in self.pieces], axis=1)

    @property
    def nodes(self) -> np.ndarray:
        return chebyshev.nodes_of(self.breaks)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each centre's curve at its own points (centres, k). Beyond the range, a curve keeps its last value."""
        return chebyshev.at_own_points(self.breaks, self.values, points)

    def grads(self, centers: slice = slice(None)) -> np.ndarray:
        """(centres, theta, pieces * NODES)"""
        return np.concatenate([piece.grads[centers] for piece in self.pieces], axis=2)

    def weighted_grads(self, weights: np.ndarray) -> np.ndarray:
        """The gradients summed with weights (centres, pieces * NODES): (centres, theta)."""
        parts = zip(self.pieces, np.split(weights, len(self.pieces), axis=1), strict=True)
        return np.sum([np.einsum("ipk,ik->ip", piece.grads, part) for piece, part in parts], axis=0)

    def piece_of(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.breaks[1:-1], points)

    def interpolator(self, points: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The matrix (pieces * NODES, points) that takes tabulated values to values, or a derivative, at the points."""
        return chebyshev.interpolator(self.breaks, points, derivative)

    def hessian(self, weights: np.ndarray, by_center: bool) -> np.ndarray:
        """The curves' Hessian in theta, summed with weights (centres, pieces * NODES)."""
        total = self.likelihood.hessian(self.theta, self.nodes, self._usable(weights), by_center)
        return total if by_center else total[0]

    def quick_hessian(self, weights: np.ndarray) -> np.ndarray:
        return self.likelihood.quick_hessian(self.theta, self.nodes, self._usable(weights))

    def _usable(self, weights: np.ndarray) -> np.ndarray:
        """With no weight where a curve is only an upper bound."""
        is_exact = np.column_stack([piece.error < 1 for piece in self.pieces])
        return np.where(np.repeat(is_exact, chebyshev.NODES, axis=1), weights, 0.0)
