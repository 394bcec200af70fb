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
# A Hessian's rule has so many more nodes. With large counts its two terms nearly cancel, so the variance of the scores
# needs as many digits as S itself, and its integrand is of a degree 2 higher.
_FOR_VARIANCES = 2
_LAST_SLACK = 100.0  # for the finest rules, which can differ by the tiny step of a curve between two pieces
_PROBES = np.array([1, 6, 9, 14])  # of a piece's values of x, on which its number of nodes is chosen
# By the order of derivatives. Threads gain only from long NumPy calls, and derivatives take more memory for each point.
_POINTS_AT_ONCE = (150_000, 60_000, 20_000)
_NEGLIGIBLE_WEIGHT = 1e-10
_FARTHEST_PLACE = 2.0  # gradients follow a curve's parabola for half a piece beyond the range; a choice
_OUTSIDE_WEIGHT = 1e-3  # of errors in a piece that holds no gamma of interest, and only keeps its neighbours smooth
_RELEVANT_DROP = 30.0  # errors count less and less where a curve is further than this below its peak; a choice


class Tabulated(NamedTuple):
    """Curves on shared pieces."""

    breaks: np.ndarray
    values: np.ndarray  # (curves, nodes)
    grads: np.ndarray  # (curves, theta, nodes)

    def at(self, points: np.ndarray, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The values (curves, points) and their gradients in theta, or a derivative of both."""
        return self.interpolated(chebyshev.interpolator(self.breaks, points, derivative))

    def interpolated(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, from the interpolator (nodes, points)."""
        grads = self.grads.reshape(-1, len(matrix)) @ matrix
        return self.values @ matrix, grads.reshape(*self.grads.shape[:2], matrix.shape[1])


def relevance(drop: np.ndarray) -> np.ndarray:
    """How much an error counts, where a curve is that far below its peak."""
    return 1 / (1 + np.minimum(drop / _RELEVANT_DROP, 1e6) ** 4)


def piece_weights(breaks: np.ndarray, low: float, high: float) -> np.ndarray:
    """How much an error counts in each piece, if the gammas from `low` to `high` are wanted."""
    is_wanted = (breaks[1:] > low) & (breaks[:-1] < high)
    return np.where(is_wanted, 1, _OUTSIDE_WEIGHT)


class _Integrands(NamedTuple):
    """For some pairs of a curve and a point x. Arrays are (nodes, pairs) unless noted."""

    curve: np.ndarray  # (pairs,), as are the next two
    target: np.ndarray  # the index of x
    logs: np.ndarray  # S(x)
    effects: np.ndarray  # e
    masses: np.ndarray  # each pair's sum to 1
    piece: np.ndarray  # with `local`, where x + e lies
    local: np.ndarray
    law: np.ndarray  # (derivatives, nodes, pairs) of log p


class _Scores(NamedTuple):
    """The scores of f and log p in theta, as a linear map of some terms that depend on x + e."""

    coefficients: np.ndarray  # (curves * nodes, terms): the Chebyshev coefficients of the terms' parts from f
    law_terms: np.ndarray  # the terms to which the scores of log p are added
    to_theta: np.ndarray  # (curves or 1, theta, terms)


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Of the curves, at the nodes of the pieces `breaks`. It is accurate to `tolerance` within `span`."""

    curves: Tabulated
    law: Law
    breaks: np.ndarray
    span: tuple[float, float]
    tolerance: float

    def result(self) -> Tabulated:
        """S, and its gradient in theta: the posterior mean of the gradients of f and log p (Fisher's identity)."""
        count, size, _ = self.curves.grads.shape
        every = np.ones((count, len(self._targets)), bool)
        values = np.empty(every.shape)
        grads = np.empty((count, size, len(self.breaks) - 1, NODES))
        coefficients = self._grad_coefficients
        for found in self._all(every, derivatives=1 if size else 0):
            values[found.curve, found.target] = found.logs
            if size:  # the pairs come a whole piece at a time
                curve = found.curve[::NODES]
                piece = found.target[::NODES] // NODES
                grads[curve, :, piece] = self._mean_scores(found, coefficients[curve])
        return Tabulated(self.breaks, values, grads.reshape(count, size, len(self._targets)))

    def _mean_scores(self, found: _Integrands, coefficients: np.ndarray) -> np.ndarray:
        """(pieces, theta, NODES), from the coefficients of f's gradient for each of those pieces of x.

        grad S(x) = sum_k c_k E[T_k(x + e)] + E[grad log p(e)], with Chebyshev polynomials T_k and coefficients c_k
        """
        pairs = len(found.curve)
        means = self._summed_basis(found, found.masses, rows=np.arange(pairs), count=pairs)
        scores = coefficients @ means.reshape(len(coefficients), NODES, -1).transpose(0, 2, 1)
        of_law = np.einsum("dkp,kp->dp", found.law[1:], found.masses)
        scores[:, self.law.index] += of_law.reshape(len(of_law), -1, NODES).transpose(1, 0, 2)
        return scores

    def backward(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights on the result's nodes become weights on the curves' own, and a term (curves, theta, theta).

        By Louis' identity, the Hessian of S is the posterior mean of the Hessians of f and log p, plus the posterior
        variance of their scores. The first of these is left to the weights, and the other two are that term.
        """
        count, size, _ = self.curves.grads.shape
        passed = np.zeros(self.curves.values.shape)
        scores = self._scores()
        terms = scores.to_theta.shape[2]
        in_terms = np.zeros((count, terms, terms))
        for found in self._all(np.abs(weights) > _NEGLIGIBLE_WEIGHT, derivatives=2 if size else 0):
            weighted = found.masses * weights[found.curve, found.target]
            passed += self._summed_basis(found, weighted, found.curve, count)
            if size:
                in_terms[np.unique(found.curve)] += self._hessian_terms(found, weighted, scores)
        hessians = scores.to_theta @ in_terms @ scores.to_theta.transpose(0, 2, 1)
        on_nodes = passed.reshape(-1, NODES) @ chebyshev.TO_COEFFICIENTS
        return on_nodes.reshape(passed.shape), hessians

    def _scores(self) -> _Scores:
        """In as few terms as possible, since a variance costs their square.

        The terms are the scores themselves or, if many periods make theta longer, the polynomials and log p's scores.
        """
        count, size, nodes = self.curves.grads.shape
        of_law = len(self.law.index)
        if size <= nodes + of_law:
            coefficients = self._grad_coefficients.transpose(0, 2, 1).reshape(count * nodes, size)
            return _Scores(coefficients, law_terms=self.law.index, to_theta=np.eye(size)[None])
        to_theta = np.zeros((count, size, nodes + of_law))
        law_terms = nodes + np.arange(of_law)
        to_theta[..., :nodes] = self._grad_coefficients
        to_theta[:, self.law.index, law_terms] = 1
        polynomials = np.tile(np.eye(nodes, nodes + of_law), (count, 1))
        return _Scores(polynomials, law_terms=law_terms, to_theta=to_theta)

    def _hessian_terms(self, found: _Integrands, weighted: np.ndarray, parts: _Scores) -> np.ndarray:
        """The variance of the scores plus the mean Hessian of log p, for each curve that `found` holds."""
        index = parts.law_terms
        grad_coefficients = parts.coefficients
        size = grad_coefficients.shape[1]
        law_grads = found.law[1 : 1 + len(index)]
        law_hessians = found.law[1 + len(index) :]

        # The scores of f and log p at each x + e, less their posterior means: (pairs, nodes, terms)
        cells = (found.curve * self._pieces + found.piece).T.ravel()
        polynomials = chebyshev.polynomials(found.local.T.ravel())
        shape = (len(cells), len(grad_coefficients))
        basis = sparse.bsr_array((polynomials[:, None], cells, np.arange(len(cells) + 1)), shape)
        scores = (basis @ grad_coefficients).reshape(*weighted.T.shape, size)
        scores[..., index] += law_grads.T
        scores -= np.ascontiguousarray(found.masses.T)[:, None] @ scores

        # Summed over each curve's pairs
        _, starts = np.unique(found.curve, return_index=True)
        plain = np.split(scores, starts[1:])
        scaled = np.split(scores * weighted.T[..., None], starts[1:])
        terms = np.array([a.reshape(-1, size).T @ b.reshape(-1, size) for a, b in zip(plain, scaled, strict=True)])
        of_law = np.add.reduceat(np.einsum("dkp,kp->pd", law_hessians, weighted), starts)
        terms[:, index[:, None], index] += of_law.reshape(-1, len(index), len(index))
        return terms

    def moments(self, weights: np.ndarray) -> np.ndarray:
        """The first three posterior moments of the effect, summed over x with the weights: (curves, 3)."""
        total = np.zeros((len(weights), 3))
        for found in self._all(np.abs(weights) > _NEGLIGIBLE_WEIGHT, derivatives=0):
            by_pair = np.transpose([(found.masses * found.effects**power).sum(axis=0) for power in (1, 2, 3)])
            np.add.at(total, found.curve, by_pair * weights[found.curve, found.target, None])
        return total

    @lazy
    def node_counts(self) -> np.ndarray:
        """For each curve and piece, the fewest nodes that agree with the next rule. The most means that none did."""
        curve, piece = np.indices((len(self.curves.values), len(self.breaks) - 1)).reshape(2, -1)
        counts = np.full(len(curve), _NODE_COUNTS[-1])
        unsettled = np.arange(len(curve))

        def logs(count: int) -> np.ndarray:
            """S by a rule of so many nodes: (unsettled, probes)."""
            curves = np.repeat(curve[unsettled], len(_PROBES))
            targets = (NODES * piece[unsettled, None] + _PROBES).ravel()
            parts = [found.logs for found in self._some(curves, targets, count, derivatives=0)]
            return np.concatenate(parts).reshape(len(unsettled), -1)

        coarse = logs(_NODE_COUNTS[0])
        tops = coarse.max(axis=1).reshape(len(self.curves.values), -1)
        drops = tops.max(axis=1)[:, None] - tops
        weights = (relevance(drops) * piece_weights(self.breaks, *self.span)).ravel()
        for count, finer in zip(_NODE_COUNTS, _NODE_COUNTS[1:], strict=False):
            fine = logs(finer)
            allowed = self.tolerance
            if finer == _NODE_COUNTS[-1]:
                allowed *= _LAST_SLACK
            rounding = 1e-14 * np.abs(fine)
            errors = (np.abs(fine - coarse) - rounding).mean(axis=1)
            agrees = errors * weights[unsettled] < allowed
            counts[unsettled[agrees]] = count
            unsettled = unsettled[~agrees]
            coarse = fine[~agrees]
            if not len(unsettled):
                break
        return counts.reshape(tops.shape)

    @property
    def is_accurate(self) -> bool:
        return bool(self.node_counts.max() < _NODE_COUNTS[-1])

    def _all(self, wanted: np.ndarray, derivatives: int) -> Iterator[_Integrands]:
        """The integrands of the wanted pairs (curves, targets), each with as many nodes as it needs."""
        for count in np.unique(self.node_counts):
            curve, target = np.nonzero(wanted & np.repeat(self.node_counts == count, NODES, axis=1))
            further = _FOR_VARIANCES if derivatives == 2 else 0
            yield from self._some(curve, target, int(count) + further, derivatives)

    def _some(self, curves: np.ndarray, targets: np.ndarray, count: int, derivatives: int) -> Iterator[_Integrands]:
        """The integrands of these pairs with `count` nodes, a batch at a time."""
        nodes, log_weights = self.law.standard_rule(count)
        step = _POINTS_AT_ONCE[derivatives] // (count * NODES) * NODES  # whole pieces, as `result` needs
        for start in range(0, len(curves), step):
            curve = curves[start : start + step]
            target = targets[start : start + step]
            pair = curve * len(self._targets) + target
            middles, widths = (part.take(pair) for part in self._placement)
            effects = middles + widths * nodes[:, None]
            levels = self._targets[target] + effects  # x + e

            # f(x + e) + log p(e) + the rule's log weight
            piece, local = chebyshev.located(self.curves.breaks, levels, _FARTHEST_PLACE)
            law = self.law.logs(effects, derivatives)
            inside = local.clip(-1, 1)
            logs = chebyshev.series(self._coefficients, curve * self._pieces + piece, inside)
            outside = np.flatnonzero(inside != local)
            _, of_pair = np.unravel_index(outside, levels.shape)
            logs.flat[outside] += self._beyond_range(curve[of_pair], levels.take(outside))
            logs += law[0]
            logs += log_weights[:, None]

            top = logs.max(axis=0)
            masses = np.exp(np.maximum(logs - top, -200))
            totals = masses.sum(axis=0)
            yield _Integrands(
                curve=curve,
                target=target,
                logs=top + np.log(totals * widths),
                effects=effects,
                masses=masses / totals,
                piece=piece,
                local=local,
                law=law,
            )

    @lazy
    def _placement(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode and width in e of each integrand, by Newton steps on a cubic at the best of the curve's nodes."""
        nodes = chebyshev.nodes_of(self.curves.breaks)
        precision = self.law.scale**-2
        distances = nodes - self._targets[:, None]

        # The best node for each curve and x, with the law taken as Gaussian. A few curves at a time bound the memory.
        log_law = -precision * distances**2 / 2
        some = max(1, _POINTS_AT_ONCE[0] // distances.size)
        parts = np.split(self.curves.values, range(some, len(self.curves.values), some))
        best = np.concatenate([(part[:, None] + log_law).argmax(axis=2) for part in parts])

        first, second, third = (np.take_along_axis(part, best, 1) for part in self._derivatives)
        start = distances[np.arange(len(distances)), best]
        step = np.zeros(best.shape)
        gap = 2 * np.abs(np.gradient(nodes))[best] + np.abs(start)  # as far as the cubic is trusted
        for _ in range(3):
            curvature = precision + np.maximum(-second - third * step, np.abs(second) / 10)
            slope = first + step * (second + third * step / 2) - precision * (start + step)
            step = np.clip(step + slope / curvature, -gap, gap)
        return start + step, curvature**-0.5

    def _beyond_range(self, curve: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """A curve goes on as a parabola. The range is so wide that this only keeps S smooth near its ends."""
        first, last = self.curves.breaks[[0, -1]]
        slopes, curvatures, _ = self._derivatives
        end = np.where(levels < first, 0, -1)
        slope = slopes[curve, end]
        curvature = np.minimum(curvatures[curve, end], 0)
        distance = levels - levels.clip(first, last)
        # f(end + d) - f(end) = d (f' + d f'' / 2)
        rise = distance * (slope + distance * curvature / 2)
        return np.minimum(rise, np.abs(slope) * (last - first))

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
        """The points x."""
        return chebyshev.nodes_of(self.breaks)

    @lazy
    def _coefficients(self) -> np.ndarray:
        return chebyshev.coefficients_of(self.curves.values)

    @property
    def _grad_coefficients(self) -> np.ndarray:
        grads = self.curves.grads
        coefficients = grads.reshape(-1, NODES) @ chebyshev.TO_COEFFICIENTS.T
        return coefficients.reshape(grads.shape)

    @lazy
    def _derivatives(self) -> list[np.ndarray]:
        """The curves' first three, at their own nodes."""
        breaks = self.curves.breaks
        values = self.curves.values
        return [chebyshev.derivative_at_nodes(breaks, values, order) for order in (1, 2, 3)]
