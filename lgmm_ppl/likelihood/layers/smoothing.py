"""Smoothing a curve with the law of an effect, which integrates that effect out:

S(x) = log integral exp(f(x + e)) p(e) de

Each curve f and point x get their own Gauss-Hermite nodes, placed on the integrand. Each takes as many as it
needs: three if it is a parabola, and over a hundred for a huge unit with no events under a wide law.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.chebyshev import NODES
from lgmm_ppl.likelihood.layers.laws import Law
from lgmm_ppl.support.threads import lazy

_NODE_COUNTS = (3, 4, 6, 9, 14, 22, 36, 64, 120, 240)
_LAST_SLACK = 100.0  # for the finest rules, which can differ by the tiny step of a curve between two pieces
_PROBES = np.array([1, 6, 9, 14])  # of a piece's values of x, on which its number of nodes is chosen
_POINTS_AT_ONCE = 20_000  # not a power of 2, with which transposing is slow
_NEGLIGIBLE_WEIGHT = 1e-10
_FARTHEST_PLACE = 2.0  # gradients follow a curve's parabola for half a piece beyond the range; a choice
OUTSIDE_WEIGHT = 1e-3  # of errors in a piece that holds no gamma of interest, and only keeps its neighbours smooth
_RELEVANT_DROP = 30.0  # errors count less and less where a curve is further than this below its peak; a choice


class Tabulated(NamedTuple):
    """Curves on shared pieces."""

    breaks: np.ndarray
    values: np.ndarray  # (curves, nodes)
    grads: np.ndarray  # (curves, theta, nodes)

    def at(self, points: np.ndarray, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        matrix = chebyshev.interpolator(self.breaks, points, derivative)
        grads = self.grads.reshape(-1, len(matrix)) @ matrix
        return self.values @ matrix, grads.reshape(*self.grads.shape[:2], len(points))


def relevance(drop: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.minimum(drop / _RELEVANT_DROP, 1e6) ** 4)


class _Integrands(NamedTuple):
    """For some pairs of a curve and a point x. Arrays are (nodes, pairs) unless noted."""

    curve: np.ndarray  # (pairs,), as are the next two
    target: np.ndarray
    logs: np.ndarray  # S(x)
    effects: np.ndarray
    masses: np.ndarray  # each pair's sum to 1
    piece: np.ndarray  # with `local`, where x + e lies
    local: np.ndarray
    law: np.ndarray  # (derivatives, nodes, pairs) of log p


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Of the curves, at the nodes of the pieces `breaks`. It is accurate to `tolerance` within `span`."""

    curves: Tabulated
    law: Law
    breaks: np.ndarray
    span: tuple[float, float]
    tolerance: float

    def result(self) -> Tabulated:
        shape = (len(self.curves.values), len(self._targets))
        values, law_grads = np.empty(shape), np.empty((*shape, len(self.law.index)))
        if not self.curves.grads.size:
            for found in self._all(np.ones(shape, bool), 0):
                values[found.curve, found.target] = found.logs
            return Tabulated(self.breaks, values, np.zeros((shape[0], 0, shape[1])))
        means = np.empty((*shape, self.curves.values.shape[1]))  # of the polynomials, under each pair's posterior
        for found in self._all(np.ones(shape, bool), 1):
            pairs = found.curve, found.target
            values[pairs], law_grads[pairs] = found.logs, np.einsum("dkp,kp->pd", found.law[1:], found.masses)
            means[pairs] = self._summed_basis(found, found.masses, np.arange(len(found.curve)), len(found.curve))
        grads = self._grad_coefficients @ means.transpose(0, 2, 1)
        grads[:, self.law.index] += law_grads.transpose(0, 2, 1)
        return Tabulated(self.breaks, values, grads)

    def backward(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights on the result's nodes become weights on the curves' own, and a term (curves, theta, theta).

        By Louis' identity, the Hessian of S is the posterior mean of the Hessians of f and log p, plus the posterior
        variance of their scores. The first of these is left to the weights, and the other two are that term.
        """
        count, size, _ = self.curves.grads.shape
        passed, hessians = np.zeros(self.curves.values.shape), np.zeros((count, size, size))
        coefficients = self._grad_coefficients.transpose(0, 2, 1).reshape(passed.size, size)
        for found in self._all(np.abs(weights) > _NEGLIGIBLE_WEIGHT, 2 if size else 0):
            weighted = found.masses * weights[found.curve, found.target]
            passed += self._summed_basis(found, weighted, found.curve, count)
            if size:
                hessians[np.unique(found.curve)] += self._hessian_terms(found, weighted, coefficients)
        return (passed.reshape(-1, NODES) @ chebyshev.TO_COEFFICIENTS).reshape(passed.shape), hessians

    def _hessian_terms(self, found: _Integrands, weighted: np.ndarray, grad_coefficients: np.ndarray) -> np.ndarray:
        """For each curve that `found` holds."""
        index, size = self.law.index, grad_coefficients.shape[1]
        cells = (found.curve * self._pieces + found.piece).T.ravel()
        basis = (chebyshev.polynomials(found.local.T.ravel())[:, None], cells, np.arange(len(cells) + 1))
        scores = sparse.bsr_array(basis, (len(cells), len(grad_coefficients))) @ grad_coefficients
        scores = scores.reshape(*weighted.T.shape, size)
        scores[..., index] += found.law[1 : 1 + len(index)].T
        scores -= np.ascontiguousarray(found.masses.T)[:, None] @ scores
        starts = np.unique(found.curve, return_index=True)[1]
        parts = (np.split(part, starts[1:]) for part in (scores, scores * weighted.T[..., None]))
        terms = np.array([a.reshape(-1, size).T @ b.reshape(-1, size) for a, b in zip(*parts, strict=True)])
        of_law = np.add.reduceat(np.einsum("dkp,kp->pd", found.law[1 + len(index) :], weighted), starts)
        terms[:, index[:, None], index] += of_law.reshape(-1, len(index), len(index))
        return terms

    def moments(self, weights: np.ndarray) -> np.ndarray:
        """The first three posterior moments of the effect, summed over x with the weights: (curves, 3)."""
        total = np.zeros((len(weights), 3))
        for found in self._all(np.abs(weights) > _NEGLIGIBLE_WEIGHT, 0):
            by_pair = np.transpose([(found.masses * found.effects**power).sum(axis=0) for power in (1, 2, 3)])
            np.add.at(total, found.curve, by_pair * weights[found.curve, found.target, None])
        return total

    @lazy
    def node_counts(self) -> np.ndarray:
        """For each curve and piece, the fewest nodes that agree with the next rule. The most means that none did."""
        curve, piece = np.indices((len(self.curves.values), len(self.breaks) - 1)).reshape(2, -1)
        counts, unsettled = np.full(len(curve), _NODE_COUNTS[-1]), np.arange(len(curve))

        def logs(count: int) -> np.ndarray:
            pairs = np.repeat(curve[unsettled], len(_PROBES)), (NODES * piece[unsettled, None] + _PROBES).ravel()
            return np.concatenate([found.logs for found in self._some(*pairs, count, 0)]).reshape(len(unsettled), -1)

        coarse = logs(_NODE_COUNTS[0])
        tops = coarse.max(axis=1).reshape(len(self.curves.values), -1)
        is_wanted = (self.breaks[1:] > self.span[0]) & (self.breaks[:-1] < self.span[1])
        weights = (relevance(tops.max(axis=1)[:, None] - tops) * np.where(is_wanted, 1, OUTSIDE_WEIGHT)).ravel()
        for count, finer in zip(_NODE_COUNTS, _NODE_COUNTS[1:], strict=False):
            fine = logs(finer)
            allowed = self.tolerance * (_LAST_SLACK if finer == _NODE_COUNTS[-1] else 1)
            agrees = (np.abs(fine - coarse) - 1e-14 * np.abs(fine)).mean(axis=1) * weights[unsettled] < allowed
            counts[unsettled[agrees]] = count
            unsettled, coarse = unsettled[~agrees], fine[~agrees]
            if not len(unsettled):
                break
        return counts.reshape(tops.shape)

    @property
    def is_accurate(self) -> bool:
        return bool(self.node_counts.max() < _NODE_COUNTS[-1])

    def _all(self, wanted: np.ndarray, derivatives: int) -> Iterator[_Integrands]:
        for count in np.unique(self.node_counts):
            curve, target = np.nonzero(wanted & np.repeat(self.node_counts == count, NODES, axis=1))
            yield from self._some(curve, target, int(count), derivatives)

    def _some(self, curve: np.ndarray, target: np.ndarray, count: int, derivatives: int) -> Iterator[_Integrands]:
        (nodes, log_weights), step = self.law.standard_rule(count), _POINTS_AT_ONCE // count
        for start in range(0, len(curve), step):
            pairs = curve[start : start + step], target[start : start + step]
            middles, widths = (part.take(pairs[0] * len(self._targets) + pairs[1]) for part in self._placement)
            effects = middles + widths * nodes[:, None]
            levels = self._targets[pairs[1]] + effects
            piece, local = chebyshev.located(self.curves.breaks, levels, _FARTHEST_PLACE)
            law = self.law.logs(effects, derivatives)
            logs = chebyshev.series(self._coefficients, pairs[0] * self._pieces + piece, local.clip(-1, 1))
            logs += self._beyond_range(pairs[0], levels) + law[0] + log_weights[:, None]
            top = logs.max(axis=0)
            masses = np.exp(np.maximum(logs - top, -200))
            totals = masses.sum(axis=0)
            yield _Integrands(*pairs, top + np.log(totals * widths), effects, masses / totals, piece, local, law)

    @lazy
    def _placement(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode and width in e of each integrand, by Newton steps on a cubic at the best of the curve's nodes."""
        nodes, precision = chebyshev.nodes_of(self.curves.breaks), self.law.scale**-2
        distances = nodes - self._targets[:, None]
        kernel, some = -precision * distances**2 / 2, max(1, 2 * _POINTS_AT_ONCE // distances.size)
        parts = np.split(self.curves.values, range(some, len(self.curves.values), some))
        best = np.concatenate([(part[:, None] + kernel).argmax(axis=2) for part in parts])
        first, second, third = (np.take_along_axis(part, best, 1) for part in self._derivatives)
        start, step = distances[np.arange(len(distances)), best], np.zeros(best.shape)
        gap = 2 * np.abs(np.gradient(nodes))[best] + np.abs(start)
        for _ in range(3):
            curvature = precision + np.maximum(-second - third * step, np.abs(second) / 10)
            slope = first + step * (second + third * step / 2) - precision * (start + step)
            step = np.clip(step + slope / curvature, -gap, gap)
        return start + step, curvature**-0.5

    def _beyond_range(self, curve: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """A curve goes on as a parabola. The range is so wide that this only keeps S smooth near its ends."""
        first, last = self.curves.breaks[[0, -1]]
        change = np.zeros(levels.shape)
        for end, outside in ((0, np.flatnonzero(levels[0] < first)), (-1, np.flatnonzero(levels[-1] > last))):
            distance = (np.maximum if end else np.minimum)(levels.take(outside, 1) - (last if end else first), 0)
            slope, curvature = (part[curve[outside], end] for part in self._derivatives[:2])
            rise = distance * (slope + distance * np.minimum(curvature, 0) / 2)
            change[:, outside] += np.minimum(rise, np.abs(slope) * (last - first))
        return change

    def _summed_basis(self, found: _Integrands, weights: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
        """The Chebyshev polynomials of each piece, summed over each pair's nodes into its row: (count, nodes)."""
        cells = (rows * self._pieces + found.piece).ravel()
        summing = sparse.csc_array(
            (weights.ravel(), cells, np.arange(len(cells) + 1)), (count * self._pieces, len(cells))
        )
        return (summing @ chebyshev.polynomials(found.local.ravel())).reshape(count, -1)

    @property
    def _pieces(self) -> int:
        return len(self.curves.breaks) - 1

    @lazy
    def _targets(self) -> np.ndarray:
        return chebyshev.nodes_of(self.breaks)

    @lazy
    def _coefficients(self) -> np.ndarray:
        return chebyshev.coefficients_of(self.curves.values)

    @property
    def _grad_coefficients(self) -> np.ndarray:
        return (self.curves.grads.reshape(-1, NODES) @ chebyshev.TO_COEFFICIENTS.T).reshape(self.curves.grads.shape)

    @lazy
    def _derivatives(self) -> list[np.ndarray]:
        """The curves' first three, at their own nodes."""
        breaks, values = self.curves.breaks, self.curves.values
        return [chebyshev.derivative_at_nodes(breaks, values, order) for order in (1, 2, 3)]
