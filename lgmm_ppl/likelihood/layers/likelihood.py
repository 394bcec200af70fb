"""The centres' curves when units or periods lie within centres. What is built on `Likelihood` cannot tell."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.base import Costs, Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.layers.combining import Combination, Drift
from lgmm_ppl.likelihood.layers.kalman import KalmanLikelihood
from lgmm_ppl.likelihood.layers.laws import Law, persistence_at
from lgmm_ppl.likelihood.layers.smoothing import OUTSIDE_WEIGHT, Tabulated, relevance
from lgmm_ppl.likelihood.rows import RowLikelihood
from lgmm_ppl.model.data import LAG, ORIGIN, UNIT, ModelData, by_unit, unit_owners
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.threads import thread_map

Found = TypeVar("Found")

# Choices that keep the log-likelihood within 1e-4. The estimates that they bound overstate the real errors.
_PIECE_ERROR, _QUADRATURE_ERROR, _ONE_INTEGRAL_ERROR = 1e-4, 1e-4, 1e-7
_ROUGHEST = 300.0  # times those, for first steps, which need fewer digits
_MOST_PIECES, _MOST_ROUNDS = 60, 12
_UNITS_AT_ONCE = 600
_NOISE_PER_INTEGRAL, _MOST_NOISE = 2e-9, 1e-5  # of the log-likelihood, as measured
_ROUGH_FACTOR, _THETA_TOLERANCE = 100.0, 0.01  # choices, which keep the log-likelihood within about 0.01
_MATCHING_ROUNDS = 3


class _Table(NamedTuple):
    theta: np.ndarray
    span: tuple[float, float]
    tolerance_factor: float
    unit_breaks: np.ndarray
    centers: Tabulated


def likelihood_of(traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> Likelihood:
    return (LayeredLikelihood if data.is_layered else RowLikelihood)(traced, data, spec)


def layers_of(likelihood: Likelihood) -> "LayeredLikelihood":
    """For the few results that are about the units or periods themselves."""
    assert likelihood.has_layers
    return cast(LayeredLikelihood, likelihood)


class LayeredLikelihood(Likelihood):
    """`covering` does the work for one theta, and `tabulate` then reads it off."""

    has_layers = True

    def __init__(self, traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> None:
        super().__init__(traced, data, spec)
        self.units = RowLikelihood(traced, by_unit(data), spec)
        self.owner, self.lag = unit_owners(data)
        count = len(self.owner) * (UNIT in data.columns) + self.n_centers * int(self.lag.max())
        self.costs = Costs(count, min(_NOISE_PER_INTEGRAL * count, _MOST_NOISE), _ROUGH_FACTOR, _THETA_TOLERANCE)
        self._tolerance = min(_ONE_INTEGRAL_ERROR, _QUADRATURE_ERROR / count)
        self._table: _Table | None = None
        self._cuts = {True: np.zeros(0)}  # that served at a nearby theta, by whether the table was rough

    def without_gradients(self) -> "LayeredLikelihood":
        other = copy.copy(self)
        other.size, other.units = 0, self.units.without_gradients()
        if table := self._table:
            centers = table.centers._replace(grads=table.centers.grads[:, :0])
            other._table = table._replace(centers=centers)  # noqa: SLF001
        return other

    def with_origin(self, origin: float) -> "LayeredLikelihood":
        if ORIGIN not in self.data.columns:
            return self
        other = copy.copy(self)
        other.data = self.data.replace(columns={**self.data.columns, ORIGIN: np.full(self.n_rows, origin)})
        other._table = None  # noqa: SLF001
        return other

    def covering(self, theta: np.ndarray, low: float, high: float, factor: float = 1.0) -> "LayeredLikelihood":
        table, factor = self._table, min(factor, _ROUGHEST)
        is_covered = table and table.span[0] <= low and high <= table.span[1] and table.tolerance_factor <= factor
        if table and is_covered and np.array_equal(table.theta, theta):
            return self
        curves = self._accurate_unit_curves(theta, low, high, factor)
        for _ in range(_MOST_ROUNDS):
            parts = self.by_blocks(curves, (low, high), _centers_curves, factor)
            breaks, errors = parts[0][0].breaks, np.sum([part[1] for part in parts], axis=0)
            weights = np.where((breaks[1:] > low) & (breaks[:-1] < high), 1, OUTSIDE_WEIGHT)
            splits = _splits(breaks, errors * weights / (_PIECE_ERROR * factor))
            if not splits or len(curves.pieces) + len(splits) > _MOST_PIECES:
                break
            curves = curves.on([*curves.breaks, *splits])
        centers = Tabulated(breaks, *(np.concatenate([part[0][j] for part in parts]) for j in (1, 2)))
        other = copy.copy(self)
        other._table = _Table(theta, (low, high), factor, curves.breaks, centers)  # noqa: SLF001
        other._cuts = self._cuts | {factor > 1: curves.breaks[1:-1]}  # noqa: SLF001
        other.is_accurate = not splits and all(part[2] for part in parts)
        return other

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._ready(theta, nodes).centers.at(nodes)

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        ready = self._ready(theta, nodes)
        (curves, span), weights = ready.unit_curves(theta), ready.on_own_nodes(nodes, weights)
        parts = self.by_blocks(curves, span, lambda part, centers: part.backward(weights[centers])[1:])
        on_units, total = (np.concatenate(part) for part in zip(*parts, strict=True))
        if not by_center:
            return (total.sum(axis=0) + curves.hessian(on_units, False))[None]
        np.add.at(total, self.owner, curves.hessian(on_units, True))
        return total

    def quick_hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.approximation(theta, nodes, weights).hessian(theta, nodes, weights, False)[0]

    def approximation(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> KalmanLikelihood:
        """The Gaussian one, matched where the units' levels lie if gamma has these weights (centres, nodes)."""
        curves, spread = self._ready(theta, nodes).unit_curves(theta)[0], self._reaches(theta)[1] / 6
        distances = curves.nodes - (weights @ nodes)[self.owner, None]
        means = curves.nodes[
            (curves.values - (distances / max(spread, np.diff(curves.nodes).max())) ** 2 / 2).argmax(axis=1)
        ]
        found = KalmanLikelihood(self, curves, means, np.zeros(len(means)))
        for _ in range(_MATCHING_ROUNDS):
            found = KalmanLikelihood(self, curves, *found.levels(theta, nodes, weights))
        return found

    def pooled(self, theta: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        reach, at = self._reaches(theta)[0] / 4 + 1e-3 * (1 + abs(gamma)), np.array([gamma])
        near = self.covering(theta, gamma - reach, gamma + reach)
        (values, grads), (slopes, cross), (curvatures, _) = (near.centers.at(at, order) for order in range(3))
        in_theta, cross = near.hessian(theta, at, np.ones((self.n_centers, 1)), False)[0], cross.sum(axis=0)
        hessian = np.block([[in_theta, cross], [cross.T, curvatures.sum()]])
        return values[:, 0], np.hstack([grads[..., 0], slopes]), curvatures[:, 0], hessian

    def unit_curves(self, theta: np.ndarray) -> tuple[Curves, tuple[float, float]]:
        """Those behind the last `covering`, which are too large to keep, and the span of gamma that they serve."""
        assert self._table
        return Curves(self.units, theta).on(self._table.unit_breaks), self._table.span

    def on_own_nodes(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weights (centres, nodes), moved to the nodes of the last `covering`."""
        return weights @ chebyshev.interpolator(self.centers.breaks, nodes).T

    def by_blocks(
        self,
        curves: Curves,
        span: tuple[float, float],
        work: Callable[[Combination, slice], Found],
        factor: float | None = None,
    ) -> list[Found]:
        """The work's result for each of a few runs of centres, in order."""
        (noise, drift), values = self.laws(curves.theta), curves.values
        tolerance = self._tolerance * (factor or self._factor)

        def block(units: slice) -> Found:
            own, owner = Tabulated(curves.breaks, values[units].copy(), curves.grads(units)), self.owner[units]
            combination = Combination(own, owner - owner[0], self.lag[units], noise, drift, span, tolerance)
            return work(combination, slice(owner[0], owner[-1] + 1))

        return list(thread_map(block, self._blocks))

    def laws(self, theta: np.ndarray) -> tuple[Law | None, Drift | None]:
        noise = Law(self.traced, "unit_effect", theta) if UNIT in self.data.columns else None
        if LAG not in self.data.columns:
            return noise, None
        [index], origin = self.traced.row_layout.positions("persistence"), float(self.data[ORIGIN][0])
        return noise, Drift(Law(self.traced, "drift", theta), persistence_at(self.traced, theta), index, origin)

    @functools.cached_property
    def _blocks(self) -> list[slice]:
        ends = np.unique([*np.searchsorted(self.owner, self.owner[::_UNITS_AT_ONCE]), len(self.owner)])
        return list(map(slice, ends, ends[1:]))

    def _ready(self, theta: np.ndarray, nodes: np.ndarray) -> "LayeredLikelihood":
        slack = 1e-12 * np.ptp(nodes)  # for the rounding in a piece's end nodes
        return self.covering(theta, nodes.min() + slack, nodes.max() - slack, self._factor)

    @property
    def _factor(self) -> float:
        return self._table.tolerance_factor if self._table else 1

    @property
    def centers(self) -> Tabulated:
        """The curves of the last `covering`."""
        assert self._table
        return self._table.centers

    def _reaches(self, theta: np.ndarray) -> tuple[float, float]:
        """How far a level can be from that of the next period, and from its centre's gamma."""
        noise, drift = self.laws(theta)
        own, step = (law.reach if law else 0.0 for law in (noise, drift and drift.law))
        steps = np.sum(drift.persistence[0] ** (2 * np.arange(self.lag.max()))) if drift else 0
        return float(np.hypot(own, step)), float(np.hypot(own, step * np.sqrt(steps)))

    def _accurate_unit_curves(self, theta: np.ndarray, low: float, high: float, factor: float) -> Curves:
        """Accurate at every level that a unit may have when gamma is between `low` and `high`."""
        (noise, drift), (near, far), half = self.laws(theta), self._reaches(theta), (high - low) / 2
        margin = max(near, np.hypot(half, far) - half)
        ends = [low - margin, high + margin, *([drift.origin] if drift else [])]
        first, last = min(ends), max(ends)
        known, tolerance = self._cuts.get(factor > 1, self._cuts[True]), _PIECE_ERROR * factor
        known = known[np.abs(known - (first + last) / 2) < 0.48 * (last - first)]  # so that none leaves a sliver
        curves = Curves(self.units, theta).on([first, *known, last])
        scale = max(noise.scale if noise else 0, drift.law.scale if drift else 0)
        for _ in range(_MOST_ROUNDS):
            breaks, tops = curves.breaks, curves.values.max(axis=1)
            errors = [
                (piece.error - 1e-13 * np.abs(piece.values).max(axis=1)).clip(0)
                @ np.sqrt(relevance(tops - piece.values.max(axis=1)))  # smoothing brings far values nearer
                for piece in curves.pieces
            ]
            # A curve that rises steeply as it leaves the range pulls its unit's level beyond it.
            pulls = (curves.values @ curves.interpolator(breaks[[0, -1]], 1) * [-scale, scale]).max(axis=0) > 1
            further = (breaks[[0, -1]] + np.array([-1, 1]) * np.ptp(breaks) / 4)[pulls]
            wanted = [*_splits(breaks, np.array(errors) / tolerance), *further]
            if not wanted or len(breaks) + len(wanted) > _MOST_PIECES:
                break
            curves = curves.on([*breaks, *wanted])
        return curves


def _centers_curves(combination: Combination, _: slice) -> tuple[Tabulated, np.ndarray, bool]:
    centers, errors, steps = combination.forward()
    smoothings = filter(None, [combination.smoothing, *(step for step, _ in steps)])
    return centers, errors, all(smoothing.is_accurate for smoothing in smoothings)


def _splits(breaks: np.ndarray, excess: np.ndarray) -> list[float]:
    """`excess` is each piece's error over what is allowed."""
    spans = zip(breaks, breaks[1:], excess, strict=False)
    return [point for low, high, times in spans if times > 1 for point in chebyshev.split(low, high, times)]
