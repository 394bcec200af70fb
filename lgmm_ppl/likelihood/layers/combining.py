"""From the curves of some centres' units to the centres' own curves, and back.

Units: each unit's curve is smoothed with the law of its effect, and a centre's smoothed curves are added.

Periods: a centre's periods are its units. Starting at the first, the running curve is smoothed with the law of the
drift, read at the level that the next period's implies, and added to that period's smoothed curve.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.chebyshev import NODES
from lgmm_ppl.likelihood.layers.laws import Law
from lgmm_ppl.likelihood.layers.smoothing import Smoothing, Tabulated, relevance
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.support.threads import lazy


class Drift(NamedTuple):
    law: Law
    persistence: np.ndarray  # with its first two derivatives
    entry: int  # of the persistence in theta
    origin: float


class Weights(NamedTuple):
    """What weights on the centres' nodes imply for their units. Under a posterior, they average smooth functions."""

    smoothed: np.ndarray  # (units, nodes): on the level before the unit's own effect
    units: np.ndarray  # (units, nodes): on the level with it
    hessians: np.ndarray  # (centres, theta, theta): all of the centres' Hessians but the rows' part


def bounded(curves: Tabulated) -> tuple[Tabulated, np.ndarray]:
    """The curves, with rough ones overwritten by a bound; and their summed errors by piece, where they matter."""
    tops, errors = curves.values.max(axis=1), []
    for start in range(0, curves.values.shape[1], NODES):
        values = curves.values[:, start : start + NODES]
        error = chebyshev.bound_rough(values, curves.grads[..., start : start + NODES])
        rounding = 1e-13 * np.abs(values).max(axis=1)
        errors.append(np.maximum(error - rounding, 0) @ relevance(tops - values.max(axis=1)))
    return curves, np.array(errors)


@dataclass(frozen=True, eq=False)
class Combination:
    units: Tabulated
    owner: np.ndarray  # (units,): each one's centre, rising from 0
    lag: np.ndarray  # (units,)
    noise: Law | None
    drift: Drift | None
    span: tuple[float, float]  # of the gammas that are wanted
    tolerance: float  # for one integral

    @property
    def breaks(self) -> np.ndarray:
        """Of the centres' curves. Earlier periods need the units' whole range."""
        return self.units.breaks if self.drift else np.unique(np.clip(self.units.breaks, *self.span))

    @lazy
    def smoothing(self) -> Smoothing | None:
        return Smoothing(self.units, self.noise, self.breaks, self.span, self.tolerance) if self.noise else None

    @lazy
    def smoothed(self) -> Tabulated:
        return self.smoothing.result() if self.smoothing else self.units

    def forward(self, skips_latest: bool = False) -> tuple[Tabulated, np.ndarray, list[tuple[Smoothing, Tabulated]]]:
        """The centres' curves, the errors by piece, and each step back in time with its result, the earliest first."""
        (units, errors), count, steps = bounded(self.smoothed), self.owner[-1] + 1, []
        running = Tabulated(self.breaks, *(np.zeros((count, *part.shape[1:])) for part in units[1:]))
        for lag in range(self.lag.max(), -1, -1):
            if lag or not skips_latest:
                own = self.lag == lag
                centers, starts = np.unique(self.owner[own], return_index=True)
                for total, part in zip(running[1:], units[1:], strict=True):
                    total[centers] += np.add.reduceat(part[own], starts) if len(starts) < own.sum() else part[own]
            if lag and self.drift:
                step = Smoothing(running, self.drift.law, self.breaks, self.span, self.tolerance)
                earlier, step_errors = bounded(step.result())
                steps.append((step, earlier))
                running, errors = bounded(self._by_later_level(earlier, self.drift))[0], errors + step_errors
        return running, errors, steps

    def backward(self, weights: np.ndarray) -> Weights:
        size, steps = self.units.grads.shape[1], self.forward()[2] if self.drift else []
        hessians, on_smoothed = np.zeros((len(weights), size, size)), weights[self.owner]
        for lag, (step, earlier) in enumerate(reversed(steps), 1):
            assert self.drift
            if size:
                hessians += self._persistence_hessians(earlier, self.drift, weights)
            moved = weights @ chebyshev.interpolator(self.breaks, self._earlier(self.drift)).T
            weights, term = step.backward(moved)
            hessians += term
            on_smoothed[self.lag == lag] = weights[self.owner[self.lag == lag]]
        if self.smoothing is None:
            return Weights(on_smoothed, on_smoothed, hessians)
        on_units, term = self.smoothing.backward(on_smoothed)
        np.add.at(hessians, self.owner, term)
        return Weights(on_smoothed, on_units, hessians)

    def _earlier(self, drift: Drift) -> np.ndarray:
        return np.asarray(regressed(chebyshev.nodes_of(self.breaks), drift.persistence[0], drift.origin))

    def _by_later_level(self, earlier: Tabulated, drift: Drift) -> Tabulated:
        points = self._earlier(drift)
        values, grads = earlier.at(points)
        if grads.size:
            moves = drift.persistence[1] * (chebyshev.nodes_of(self.breaks) - drift.origin)
            grads[:, drift.entry] += earlier.values @ chebyshev.interpolator(self.breaks, points, 1) * moves
        return Tabulated(self.breaks, values, grads)

    def _persistence_hessians(self, earlier: Tabulated, drift: Drift, weights: np.ndarray) -> np.ndarray:
        """The chain rule's terms for `_by_later_level`."""
        points = self._earlier(drift)
        moves, bends = drift.persistence[1:, None] * (chebyshev.nodes_of(self.breaks) - drift.origin)
        slopes, cross = earlier.at(points, 1)
        curvatures = earlier.values @ chebyshev.interpolator(self.breaks, points, 2)
        half = np.zeros((*cross.shape[:2], cross.shape[1]))
        half[:, drift.entry] = np.einsum("ipk,ik->ip", cross, weights * moves)
        half[:, drift.entry, drift.entry] += (weights * (curvatures * moves**2 + slopes * bends)).sum(axis=1) / 2
        return half + half.transpose(0, 2, 1)
