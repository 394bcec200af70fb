"""Each centre's log-likelihood as a function of gamma, tabulated once so that no later step needs the rows.

The range is cut into panels shared by all centres. On each, the curves are Chebyshev interpolants.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from lgmm_ppl.likelihood.rows import NODES, Likelihood

_POINTS = chebyshev.chebpts2(NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
_IMPOSSIBLE = -1e100  # stands for log(0), and stays finite in sums


@dataclass(frozen=True, eq=False)
class Panel:
    low: float
    high: float
    values: np.ndarray  # (centres, NODES)
    grads: np.ndarray  # (centres, theta, NODES)
    error: np.ndarray  # (centres,), of the interpolant; 1 where `values` is only an upper bound


def panel_nodes(low: float, high: float) -> np.ndarray:
    return low + (high - low) * (_POINTS + 1) / 2


def _tabulate(likelihood: Likelihood, theta: np.ndarray, low: float, high: float) -> Panel:
    values, grads = likelihood.tabulate(theta, panel_nodes(low, high))
    values = np.where(values > _IMPOSSIBLE, values, _IMPOSSIBLE)
    error = np.abs(values @ _TO_COEFFICIENTS[-2:].T).sum(axis=1)
    rough = (error > 1) | ~np.isfinite(grads.sum(axis=(1, 2)))
    if rough.any():
        # A polynomial through a plunging curve can overshoot by any amount. An upper bound is safe instead: if it
        # ever attracts posterior mass, the panel is split.
        top = values[rough].max(axis=1)
        has_peak = top > values[rough][:, [0, -1]].max(axis=1) + 1e-6 * (1 + np.abs(top))
        values[rough] = (top + has_peak * np.minimum(error[rough], np.abs(top)))[:, None]
        grads[rough], error[rough] = 0, 1
    return Panel(low, high, values, grads, error)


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
        panels = tuple(known.get(span) or _tabulate(self.likelihood, self.theta, *span) for span in spans)
        return Curves(self.likelihood, self.theta, panels, self.tolerance_factor)

    @functools.cached_property
    def breaks(self) -> np.ndarray:
        return np.array([*(panel.low for panel in self.panels), self.panels[-1].high])

    @functools.cached_property
    def values(self) -> np.ndarray:
        """(centres, panels * NODES)"""
        return np.concatenate([panel.values for panel in self.panels], axis=1)

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([panel_nodes(panel.low, panel.high) for panel in self.panels])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each centre's curve at its own points (centres, k). Beyond the range, a curve keeps its last value."""
        panel = self.panel_of(points)
        local = np.clip(2 * (points - self.breaks[panel]) / np.diff(self.breaks)[panel] - 1, -1, 1)
        coefficients = _TO_COEFFICIENTS @ self.values.reshape(-1, NODES).T  # (NODES, centres * panels)
        cell = np.arange(len(points))[:, None] * len(self.panels) + panel
        last = before = np.zeros(points.shape)
        for row in coefficients[:0:-1]:  # Clenshaw's recurrence
            last, before = row[cell] + 2 * local * last - before, last
        return coefficients[0][cell] + local * last - before

    def grads(self, centers: slice = slice(None)) -> np.ndarray:
        """(centres, theta, panels * NODES)"""
        return np.concatenate([panel.grads[centers] for panel in self.panels], axis=2)

    def panel_of(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.breaks[1:-1], points)

    def interpolator(self, points: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The matrix (panels * NODES, points) that takes tabulated values to values, or a derivative, at the points."""
        panel = self.panel_of(points)
        low, high = self.breaks[panel], self.breaks[panel + 1]
        angles = np.arccos(np.clip(2 * (points - low) / (high - low) - 1, -1, 1))
        matrix = np.zeros((len(points), len(self.panels), NODES))
        basis = np.cos(angles[:, None] * np.arange(NODES - derivative)) * (2 / (high - low))[:, None] ** derivative
        matrix[np.arange(len(points)), panel] = basis @ chebyshev.chebder(_TO_COEFFICIENTS, derivative)
        return matrix.reshape(len(points), -1).T

    def hessian(self, weights: np.ndarray, by_center: bool) -> np.ndarray:
        """The rows' Hessian in theta, summed with weights (centres, panels * NODES)."""
        total = np.zeros((len(weights) if by_center else 1, len(self.theta), len(self.theta)))
        for panel, part in zip(self.panels, np.split(weights, len(self.panels), axis=1), strict=True):
            if len(self.theta) and np.abs(part).max() > 1e-9:
                usable = part * (panel.error < 1)[:, None]
                total += self.likelihood.hessian(self.theta, panel_nodes(panel.low, panel.high), usable, by_center)
        return total if by_center else total[0]
