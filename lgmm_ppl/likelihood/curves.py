"""Each centre's log-likelihood as a function of gamma, tabulated once so that no later step needs the rows.

The range is cut into panels shared by all centres. On each, the curves are Chebyshev interpolants.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.base import Likelihood


@dataclass(frozen=True, eq=False)
class Panel:
    low: float
    high: float
    values: np.ndarray  # (centres, NODES)
    grads: np.ndarray  # (centres, theta, NODES)
    error: np.ndarray  # (centres,), of the interpolant; 1 where `values` is only an upper bound


def panel_nodes(low: float, high: float) -> np.ndarray:
    return chebyshev.nodes_of(np.array([low, high]))


def _tabulate(likelihood: Likelihood, theta: np.ndarray, low: float, high: float) -> Panel:
    values, grads = likelihood.tabulate(theta, panel_nodes(low, high))
    return Panel(low, high, values, grads, chebyshev.bound_rough(values, grads))


@dataclass(frozen=True, eq=False)
class Curves:
    likelihood: Likelihood
    theta: np.ndarray
    panels: tuple[Panel, ...] = ()
    tolerance_factor: float = 1.0  # how many times the contract's error is tolerated: more while theta is still far off

    def on(self, breaks: Iterable[float]) -> "Curves":
        """The curves on these panels; only new ones cost a pass over the rows."""
        known, ends = {(panel.low, panel.high): panel for panel in self.panels}, sorted(set(breaks))
        spans = list(zip(ends, ends[1:], strict=False))
        if spans == list(known):
            return self
        likelihood = self.likelihood.covering(self.theta, ends[0], ends[-1], self.tolerance_factor)
        panels = tuple(known.get(span) or _tabulate(likelihood, self.theta, *span) for span in spans)
        return Curves(likelihood, self.theta, panels, self.tolerance_factor)

    def without_gradients(self) -> "Curves":
        panels = tuple(replace(panel, grads=panel.grads[:, :0]) for panel in self.panels)
        return replace(self, likelihood=self.likelihood.without_gradients(), panels=panels)

    @functools.cached_property
    def breaks(self) -> np.ndarray:
        return np.array([*(panel.low for panel in self.panels), self.panels[-1].high])

    @functools.cached_property
    def values(self) -> np.ndarray:
        """(centres, panels * NODES)"""
        return np.concatenate([panel.values for panel in self.panels], axis=1)

    @property
    def nodes(self) -> np.ndarray:
        return chebyshev.nodes_of(self.breaks)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each centre's curve at its own points (centres, k). Beyond the range, a curve keeps its last value."""
        return chebyshev.at_own_points(self.breaks, self.values, points)

    def grads(self, centers: slice = slice(None)) -> np.ndarray:
        """(centres, theta, panels * NODES)"""
        return np.concatenate([panel.grads[centers] for panel in self.panels], axis=2)

    def weighted_grads(self, weights: np.ndarray) -> np.ndarray:
        """The gradients summed with weights (centres, panels * NODES): (centres, theta)."""
        parts = zip(self.panels, np.split(weights, len(self.panels), axis=1), strict=True)
        return np.sum([np.einsum("ipk,ik->ip", panel.grads, part) for panel, part in parts], axis=0)

    def panel_of(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.breaks[1:-1], points)

    def interpolator(self, points: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The matrix (panels * NODES, points) that takes tabulated values to values, or a derivative, at the points."""
        return chebyshev.interpolator(self.breaks, points, derivative)

    def hessian(self, weights: np.ndarray, by_center: bool) -> np.ndarray:
        """The curves' Hessian in theta, summed with weights (centres, panels * NODES)."""
        total = self.likelihood.hessian(self.theta, self.nodes, self._usable(weights), by_center)
        return total if by_center else total[0]

    def quick_hessian(self, weights: np.ndarray) -> np.ndarray:
        return self.likelihood.quick_hessian(self.theta, self.nodes, self._usable(weights))

    def _usable(self, weights: np.ndarray) -> np.ndarray:
        return weights * np.repeat(np.column_stack([panel.error < 1 for panel in self.panels]), chebyshev.NODES, axis=1)
