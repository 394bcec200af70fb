"""From the curves of some centres' units to the centres' own curves, and back.

Units: each unit's curve l_j is smoothed with the law of its effect e, and a centre's smoothed curves are added.

S_j(w) = log E(exp(l_j(w + e))), and the centre's curve is sum_j S_j(gamma)

Periods: a centre's periods are its units. Starting at the first, the running curve is smoothed with the law of the
drift, read at the level that the next period's implies, and added to that period's smoothed curve.

R_t(w) = S_t(w) + log E(exp(R_t-1(origin + persistence (w - origin) + drift))), and the centre's curve is the last R
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.chebyshev import NODES
from lgmm_ppl.likelihood.layers.laws import Law
from lgmm_ppl.likelihood.layers.slides import Slides
from lgmm_ppl.likelihood.layers.smoothing import Smoothing, Tabulated, relevance
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.support.threads import lazy


class Drift(NamedTuple):
    """How a centre's level moves from one period to the one before."""

    law: Law
    persistence: np.ndarray  # with its first two derivatives
    entry: int  # of the persistence in theta
    origin: float


class Weights(NamedTuple):
    """What weights on the centres' nodes imply for their units. Under a posterior, they average smooth functions."""

    smoothed: np.ndarray  # (units, nodes): on the level before the unit's own effect
    units: np.ndarray  # (units, nodes): on the level with it
    hessians: np.ndarray  # (centres, theta, theta): all of the centres' Hessians but the rows' part


class _Regression(NamedTuple):
    """How a curve is read at the level one period earlier that each node implies."""

    values: np.ndarray  # the interpolators (nodes, nodes) of its values and first two derivatives
    slopes: np.ndarray
    curvatures: np.ndarray
    moves: np.ndarray  # (nodes,): those levels' first two derivatives in the persistence's entry of theta
    bends: np.ndarray


class Forward(NamedTuple):
    """The centres' curves, and how they were reached."""

    centers: Tabulated
    errors: np.ndarray  # by piece
    is_accurate: bool  # whether every quadrature was
    steps: list[tuple[Smoothing, Tabulated]]  # if kept: each smoothing with the drift and its result, earliest first


def _bound_rough(curves: Tabulated) -> np.ndarray:
    """Overwrites rough curves with a bound, and gives the summed errors by piece, where they matter."""
    tops = curves.values.max(axis=1)
    errors = []
    for start in range(0, curves.values.shape[1], NODES):
        values = curves.values[:, start : start + NODES]
        error = chebyshev.bound_rough(values, curves.grads[..., start : start + NODES])
        rounding = 1e-13 * np.abs(values).max(axis=1)
        drop = tops - values.max(axis=1)
        errors.append(np.maximum(error - rounding, 0) @ relevance(drop))
    return np.array(errors)


@dataclass(frozen=True, eq=False)
class Combination:
    """The units of some consecutive centres, and the laws that join them."""

    units: Tabulated  # with gradients in their own entries
    slides: Slides  # from those to theta
    owner: np.ndarray  # (units,): each one's centre, rising from 0
    lag: np.ndarray  # (units,): periods before the latest
    noise: Law | None  # of a unit's own effect
    drift: Drift | None
    span: tuple[float, float]  # of the gammas that are wanted
    tolerance: float  # for one integral

    @property
    def breaks(self) -> np.ndarray:
        """Of the centres' curves. Earlier periods need the units' whole range."""
        if self.drift:
            return self.units.breaks
        return np.unique(np.clip(self.units.breaks, *self.span))

    @property
    def _size(self) -> int:
        """Of the centres' gradients, which have no entries if the units' have none."""
        return len(self.slides.is_sliding) if self.units.grads.shape[1] else 0

    @lazy
    def smoothing(self) -> Smoothing | None:
        if self.noise is None:
            return None
        return Smoothing(self.units, self.noise, self.breaks, self.span, self.tolerance)

    @lazy
    def smoothed(self) -> Tabulated:
        return self.smoothing.result() if self.smoothing else self.units

    def forward(self, skips_latest: bool = False, keeps_steps: bool = False) -> Forward:
        """The recursion above. If it skips the latest period's own curve, the result is what the past says of it."""
        units = self.smoothed
        errors = _bound_rough(units)
        count = self.owner[-1] + 1
        running = Tabulated(
            breaks=self.breaks,
            values=np.zeros((count, *units.values.shape[1:])),
            grads=np.zeros((count, self._size, units.grads.shape[2])),
        )
        is_accurate = self.smoothing is None or self.smoothing.is_accurate
        steps = []
        for lag in range(self.lag.max(), -1, -1):
            if lag > 0 or not skips_latest:
                self._add_period(running, units, lag)
            if lag > 0 and self.drift:
                step = Smoothing(running, self.drift.law, self.breaks, self.span, self.tolerance)
                earlier = step.result()
                errors = errors + _bound_rough(earlier)
                is_accurate &= step.is_accurate
                if keeps_steps:
                    steps.append((step, earlier))
                running = self._by_later_level(earlier, self.drift)
                _bound_rough(running)
        return Forward(centers=running, errors=errors, is_accurate=is_accurate, steps=steps)

    def _add_period(self, running: Tabulated, units: Tabulated, lag: int) -> None:
        """Adds the curves of the units at that lag to their centres', in place."""
        own = self.lag == lag
        centers, starts = np.unique(self.owner[own], return_index=True)
        has_several = len(centers) < own.sum()
        grads = self.slides.of_units(own).in_theta(units.grads[own])
        for total, part in ((running.values, units.values[own]), (running.grads, grads)):
            if has_several:
                part = np.add.reduceat(part, starts)
            total[centers] += part

    def backward(self, weights: np.ndarray) -> Weights:
        """The chain rule through `forward`, from weights (centres, nodes) on its curves back to the earliest period."""
        size = self._size
        steps = self.forward(keeps_steps=True).steps if self.drift else []
        hessians = np.zeros((len(weights), size, size))
        in_persistence = np.zeros((len(weights), size))
        on_smoothed = weights[self.owner]
        for lag, (step, earlier) in enumerate(reversed(steps), 1):
            assert self.drift
            if size:
                in_persistence += self._persistence_terms(earlier, self.drift, weights)
            weights, term = step.backward(weights @ self._regression.values.T)
            hessians += term
            own = self.lag == lag
            on_smoothed[own] = weights[self.owner[own]]
        if self.drift and size:
            hessians[:, self.drift.entry] += in_persistence
            hessians[:, :, self.drift.entry] += in_persistence
        if self.smoothing is None:
            return Weights(smoothed=on_smoothed, units=on_smoothed, hessians=hessians)
        on_units, term = self.smoothing.backward(on_smoothed)
        hessians += self.slides.summed_hessians(term, self.owner)
        return Weights(smoothed=on_smoothed, units=on_units, hessians=hessians)

    @lazy
    def _regression(self) -> _Regression:
        drift = self.drift
        assert drift
        nodes = chebyshev.nodes_of(self.breaks)
        points = np.asarray(regressed(nodes, drift.persistence[0], drift.origin))
        values, slopes, curvatures = (chebyshev.interpolator(self.breaks, points, order) for order in range(3))
        moves, bends = drift.persistence[1:, None] * (nodes - drift.origin)
        return _Regression(values=values, slopes=slopes, curvatures=curvatures, moves=moves, bends=bends)

    def _by_later_level(self, earlier: Tabulated, drift: Drift) -> Tabulated:
        """The same curves, as functions of the next period's level."""
        read = self._regression
        values, grads = earlier.interpolated(read.values)
        if grads.size:
            grads[:, drift.entry] += earlier.values @ read.slopes * read.moves
        return Tabulated(self.breaks, values, grads)

    def _persistence_terms(self, earlier: Tabulated, drift: Drift, weights: np.ndarray) -> np.ndarray:
        """The chain rule's terms for `_by_later_level`: (centres, theta).

        They are added to both the persistence's row and its column of the Hessian, so its own entry is halved.
        """
        read = self._regression
        terms = np.einsum("ipk,ik->ip", earlier.grads, (weights * read.moves) @ read.slopes.T)
        slopes = earlier.values @ read.slopes
        curvatures = earlier.values @ read.curvatures
        terms[:, drift.entry] += (weights * (curvatures * read.moves**2 + slopes * read.bends)).sum(axis=1) / 2
        return terms
