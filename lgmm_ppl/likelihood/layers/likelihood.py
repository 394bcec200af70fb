"""The centres' curves when units or periods lie within centres. What is built on `Likelihood` cannot tell."""

import copy
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.base import Costs, Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.layers.combining import Combination, Drift
from lgmm_ppl.likelihood.layers.kalman import KalmanLikelihood
from lgmm_ppl.likelihood.layers.laws import Law, persistence_at
from lgmm_ppl.likelihood.layers.slides import UnitLikelihood
from lgmm_ppl.likelihood.layers.smoothing import Tabulated, piece_weights, relevance
from lgmm_ppl.likelihood.rows import RowLikelihood
from lgmm_ppl.model.data import LAG, ORIGIN, UNIT, ModelData, by_unit, unit_owners
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import rounded_up
from lgmm_ppl.support.memory import check_memory
from lgmm_ppl.support.threads import thread_map

Found = TypeVar("Found")

# Choices that keep the log-likelihood within 1e-4. The estimates that they bound overstate the real errors.
_PIECE_ERROR = 1e-4
_QUADRATURE_ERROR = 1e-4
_ONE_INTEGRAL_ERROR = 1e-7
_ROUGHEST = 300.0  # times those, for first steps, which need fewer digits
_MOST_PIECES = 60
_MOST_ROUNDS = 12
_MATCHING_ROUNDS = 3  # of the Gaussian approximation

# Blocks of units, and the arrays that a unit holds at each node. These choices are from timings and measured memory.
_UNITS_AT_ONCE = 3000
_FEW_UNITS = 600  # which a second thread would not repay
_CELLS_AT_ONCE = 40_000_000  # of the arrays that a block of units holds
_WORKING_ARRAYS = 30
_OWN_GRADIENTS = 4
_KEPT_GRADIENTS = 2  # in all of theta, for a step that is kept

# The memory of a whole fit, as measured
_GRADIENT_BYTES = 300  # for each unit and entry of theta
_HESSIAN_BYTES = 40  # for each centre and pair of entries

# The noise of the log-likelihood, as measured
_NOISE_PER_INTEGRAL = 2e-9
_MOST_NOISE = 1e-5

# For rough work (see `Costs`). These choices keep the log-likelihood within about 0.01.
_ROUGH_FACTOR = 100.0
_THETA_TOLERANCE = 0.01


class _Table(NamedTuple):
    """What `covering` found."""

    theta: np.ndarray
    span: tuple[float, float]  # of gamma
    tolerance_factor: float
    unit_breaks: np.ndarray  # of the units' curves
    centers: Tabulated

    def serves(self, theta: np.ndarray, low: float, high: float, factor: float) -> bool:
        is_covered = self.span[0] <= low and high <= self.span[1]
        return is_covered and self.tolerance_factor <= factor and np.array_equal(self.theta, theta)


def likelihood_of(traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> Likelihood:
    if data.is_layered:
        return LayeredLikelihood(traced, data, spec)
    return RowLikelihood(traced, data, spec)


def layers_of(likelihood: Likelihood) -> "LayeredLikelihood":
    """For the few results that are about the units or periods themselves."""
    assert likelihood.has_layers
    return cast(LayeredLikelihood, likelihood)


class LayeredLikelihood(Likelihood):
    """`covering` does the work for one theta, and `tabulate` then reads it off."""

    has_layers = True
    _is_rough = False

    def __init__(self, traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> None:
        super().__init__(traced, data, spec)
        self.units = UnitLikelihood(traced, by_unit(data), spec)
        self.owner, self.lag = unit_owners(data)
        check_memory(
            self.size * (len(self.owner) * _GRADIENT_BYTES + self.n_centers * self.size * _HESSIAN_BYTES),
            f"{len(self.owner):,} units or periods of centres, with {self.size:,} coefficients and other parameters,",
            "Use fewer terms, or fewer or longer periods, since each period has a coefficient.",
        )
        integrals = self.n_centers * int(self.lag.max())  # one for each drift
        if UNIT in data.columns:
            integrals += len(self.owner)
        self.costs = Costs(
            integrals=integrals,
            noise=min(_NOISE_PER_INTEGRAL * integrals, _MOST_NOISE),
            rough_factor=_ROUGH_FACTOR,
            theta_tolerance=_THETA_TOLERANCE,
        )
        self._tolerance = min(_ONE_INTEGRAL_ERROR, _QUADRATURE_ERROR / integrals)
        self._table: _Table | None = None
        self._cuts = {True: np.zeros(0)}  # that served at a nearby theta, by whether the table was rough

    def without_gradients(self) -> "LayeredLikelihood":
        other = copy.copy(self)
        other.size = 0
        other.units = self.units.without_gradients()
        if table := self._table:
            centers = table.centers._replace(grads=table.centers.grads[:, :0])
            other._table = table._replace(centers=centers)  # noqa: SLF001
        return other

    def roughly(self) -> "LayeredLikelihood":
        """Its curves are rough, an ascent on it stops early, and its Hessian is the Gaussian approximation's."""
        other = copy.copy(self)
        other._is_rough = True  # noqa: SLF001
        other.costs = self.costs._replace(noise=_THETA_TOLERANCE)
        return other

    def with_origin(self, origin: float) -> "LayeredLikelihood":
        if ORIGIN not in self.data.columns:
            return self
        other = copy.copy(self)
        other.data = self.data.replace(columns={**self.data.columns, ORIGIN: np.full(self.n_rows, origin)})
        other._table = None  # noqa: SLF001
        return other

    def covering(self, theta: np.ndarray, low: float, high: float, factor: float = 1.0) -> "LayeredLikelihood":
        factor = float(np.clip(factor, _ROUGH_FACTOR if self._is_rough else 1, _ROUGHEST))
        if self._table and self._table.serves(theta, low, high, factor):
            return self

        # Pieces are split until the centres' curves are accurate too.
        curves = self._accurate_unit_curves(theta, low, high, factor)
        for _ in range(_MOST_ROUNDS):
            blocks = self.by_blocks(curves, (low, high), lambda part, _: part.forward(), factor, keeps_steps=False)
            breaks = blocks[0].centers.breaks
            errors = np.sum([block.errors for block in blocks], axis=0)
            excess = errors * piece_weights(breaks, low, high) / (_PIECE_ERROR * factor)
            splits = chebyshev.splits(breaks, excess)
            if not splits or len(curves.pieces) + len(splits) > _MOST_PIECES:
                break
            curves = curves.on([*curves.breaks, *splits])

        centers = Tabulated(
            breaks=breaks,
            values=np.concatenate([block.centers.values for block in blocks]),
            grads=np.concatenate([block.centers.grads for block in blocks]),
        )
        table = _Table(theta, span=(low, high), tolerance_factor=factor, unit_breaks=curves.breaks, centers=centers)
        is_rough = factor > 1
        other = copy.copy(self)
        other._table = table  # noqa: SLF001
        other._cuts = self._cuts | {is_rough: curves.breaks[1:-1]}  # noqa: SLF001
        other.is_accurate = not splits and all(block.is_accurate for block in blocks)
        return other

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._ready(theta, nodes).centers.at(nodes)

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        if self._is_rough and not by_center:
            return self.quick_hessian(theta, nodes, weights)[None]
        ready = self._ready(theta, nodes)
        curves, span = ready.unit_curves(theta)
        weights = ready.on_own_nodes(nodes, weights)

        def backward(combination: Combination, centers: slice) -> tuple[np.ndarray, np.ndarray]:
            found = combination.backward(weights[centers])
            return found.units, found.hessians

        blocks = self.by_blocks(curves, span, backward)
        on_units = np.concatenate([units for units, _ in blocks])
        total = np.concatenate([hessians for _, hessians in blocks])
        total += self.units.slides.summed_hessians(curves.hessian(on_units, by_center=True), self.owner)
        return total if by_center else total.sum(axis=0, keepdims=True)

    def quick_hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.approximation(theta, nodes, weights).quick_hessian(theta, nodes, weights)

    def approximation(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> KalmanLikelihood:
        """The Gaussian one, matched where the units' levels lie if gamma has these weights (centres, nodes)."""
        curves, _ = self._ready(theta, nodes).unit_curves(theta)

        # A first guess at each level: the best node, under a wide Gaussian around its centre's gamma
        _, far = self._reaches(theta)
        spread = max(far / 6, np.diff(curves.nodes).max())
        gammas = weights @ nodes
        distances = curves.nodes - gammas[self.owner, None]
        logs = curves.values - (distances / spread) ** 2 / 2
        means = curves.nodes[logs.argmax(axis=1)]

        found = KalmanLikelihood(self, curves, self.units.slides, means, sds=np.zeros(len(means)))
        for _ in range(_MATCHING_ROUNDS):
            found = KalmanLikelihood(self, curves, self.units.slides, *found.levels(theta, nodes, weights))
        return found

    def pooled(self, theta: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        near, _ = self._reaches(theta)
        reach = near / 4 + 1e-3 * (1 + abs(gamma))
        ready = self.covering(theta, gamma - reach, gamma + reach)
        at = np.array([gamma])
        values, grads = ready.centers.at(at)
        slopes, cross = ready.centers.at(at, derivative=1)
        curvatures, _ = ready.centers.at(at, derivative=2)
        [in_theta] = ready.hessian(theta, at, np.ones((self.n_centers, 1)), by_center=False)
        cross = cross.sum(axis=0)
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
        keeps_steps: bool = True,
    ) -> list[Found]:
        """The work's result for each of a few runs of centres, in order. They are shorter if it keeps the steps."""
        noise, drift = self.laws(curves.theta)
        values = curves.values
        tolerance = self._tolerance * (factor or self._factor)

        def block(units: slice) -> Found:
            own = Tabulated(curves.breaks, values[units].copy(), curves.grads(units))
            owner = self.owner[units]
            combination = Combination(
                units=own,
                slides=self.units.slides.of_units(units),
                owner=owner - owner[0],
                lag=self.lag[units],
                noise=noise,
                drift=drift,
                span=span,
                tolerance=tolerance,
            )
            return work(combination, slice(owner[0], owner[-1] + 1))

        arrays = _WORKING_ARRAYS + _OWN_GRADIENTS * self.units.size
        if keeps_steps:
            arrays += _KEPT_GRADIENTS * self.size
        return list(thread_map(block, self._blocks(cells=arrays * values.shape[1])))

    def laws(self, theta: np.ndarray) -> tuple[Law | None, Drift | None]:
        """Of a unit's own effect and of the drift, where the data have them."""
        noise = Law(self.traced, "unit_effect", theta) if UNIT in self.data.columns else None
        if LAG not in self.data.columns:
            return noise, None
        [entry] = self.traced.row_layout.positions("persistence")
        drift = Drift(
            law=Law(self.traced, "drift", theta),
            persistence=persistence_at(self.traced, theta),
            entry=entry,
            origin=float(self.data[ORIGIN][0]),
        )
        return noise, drift

    def _blocks(self, cells: int) -> list[slice]:
        """Runs of units of about one length, each of which holds whole centres. A unit takes so many cells of memory.

        They are long, since threads gain only while NumPy works on large arrays. They ignore the number of cores,
        which would otherwise change the rounding.
        """
        units = len(self.owner)
        longest = min(_UNITS_AT_ONCE, _CELLS_AT_ONCE // cells)
        count = 1 if units <= min(longest, _FEW_UNITS) else rounded_up(units / longest, 2)  # cores come in pairs
        starts = np.searchsorted(self.owner, self.owner[np.arange(count) * units // count])
        ends = np.unique([*starts, units])
        return [slice(start, end) for start, end in zip(ends[:-1], ends[1:], strict=True)]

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
        own = noise.reach if noise else 0.0
        if drift is None:
            return own, own
        # The drifts' variances add up, and each period shrinks the earlier ones by the persistence squared.
        steps = np.sum(drift.persistence[0] ** (2 * np.arange(self.lag.max())))
        near = np.hypot(own, drift.law.reach)
        far = np.hypot(own, drift.law.reach * np.sqrt(steps))
        return float(near), float(far)

    def _accurate_unit_curves(self, theta: np.ndarray, low: float, high: float, factor: float) -> Curves:
        """Accurate at every level that a unit may have when gamma is between `low` and `high`."""
        noise, drift = self.laws(theta)
        near, far = self._reaches(theta)
        half = (high - low) / 2
        margin = max(near, np.hypot(half, far) - half)
        first = low - margin
        last = high + margin
        scale = noise.scale if noise else 0
        if drift:
            first = min(first, drift.origin)
            last = max(last, drift.origin)
            scale = max(scale, drift.law.scale)

        is_rough = factor > 1
        known = self._cuts.get(is_rough, self._cuts[True])
        known = known[np.abs(known - (first + last) / 2) < 0.48 * (last - first)]  # so that none leaves a sliver
        curves = Curves(self.units, theta).on([first, *known, last])
        for _ in range(_MOST_ROUNDS):
            breaks = curves.breaks
            splits = chebyshev.splits(breaks, _piece_errors(curves) / (_PIECE_ERROR * factor))

            # A curve that rises steeply as it leaves the range pulls its unit's level beyond it.
            ends = breaks[[0, -1]]
            outward = np.array([-1, 1])
            slopes = curves.values @ curves.interpolator(ends, derivative=1)
            pulls = (slopes * (outward * scale)).max(axis=0) > 1
            further = ends + outward * np.ptp(breaks) / 4

            wanted = [*splits, *further[pulls]]
            if not wanted or len(breaks) + len(wanted) > _MOST_PIECES:
                break
            curves = curves.on([*breaks, *wanted])
        return curves


def _piece_errors(curves: Curves) -> np.ndarray:
    """By piece, the units' interpolation errors beyond rounding, summed where they matter."""
    tops = curves.values.max(axis=1)
    errors = []
    for piece in curves.pieces:
        rounding = 1e-13 * np.abs(piece.values).max(axis=1)
        drop = tops - piece.values.max(axis=1)
        weights = np.sqrt(relevance(drop))  # the root, since smoothing brings far values nearer
        errors.append((piece.error - rounding).clip(0) @ weights)
    return np.array(errors)
