"""Quadrature rules over gamma that all centres share."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

ORDER = 16
_POINTS, _WEIGHTS = legendre.leggauss(ORDER)
# From the masses at a cell's nodes to the Legendre coefficients of their density, scaled so that the first is the mass.
_TO_COEFFICIENTS = legendre.legvander(_POINTS, ORDER - 1) * (2 * np.arange(ORDER) + 1)
_NEGLIGIBLE = -300.0  # smaller logs become exact zeros: subnormal numbers slow every product they touch
_SDS_PER_CELL = 9.0  # a Gaussian in a cell this wide integrates to about 1e-9


def normalized(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of exp(logs) scaled to sum to 1, and the logs of their sums. It works in place, and overwrites `logs`."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    kept = logs > _NEGLIGIBLE
    np.maximum(logs, _NEGLIGIBLE, out=logs)
    masses = np.exp(logs, out=logs)
    masses *= kept  # quicker than assigning zeros through a mask
    totals = masses.sum(axis=1, keepdims=True)
    masses *= 1 / totals
    return masses, (top + np.log(totals))[:, 0]


@dataclass(frozen=True, eq=False)
class Grid:
    """Gauss-Legendre nodes in cells of any widths: the rule behind every reported number."""

    breaks: np.ndarray  # the ends of the cells

    @functools.cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.breaks)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return (self.breaks[:-1, None] + self.widths[:, None] * (_POINTS + 1) / 2).ravel()

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        return np.log(self.widths[:, None] * _WEIGHTS / 2).ravel()

    def halved(self, cells: np.ndarray) -> "Grid":
        middles = self.breaks[:-1] + self.widths / 2
        return Grid(np.union1d(self.breaks, middles[cells]))

    def too_coarse(self, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The cells in which a component could slip between the nodes."""
        near = (self.breaks[1:, None] > means - 5 * sds) & (self.breaks[:-1, None] < means + 5 * sds)
        is_wide = self.widths[:, None] > _SDS_PER_CELL * sds
        return (near & is_wide).any(axis=1)

    def resolving(self, means: np.ndarray, sds: np.ndarray) -> "Grid":
        """With cells halved until none is too coarse for these components."""
        grid = self
        for _ in range(40):
            coarse = grid.too_coarse(means, sds)
            if not coarse.any():
                break
            grid = grid.halved(coarse)
        return grid

    def roughness(self, masses: np.ndarray) -> np.ndarray:
        """By cell, the largest top coefficients of any row of masses. The rule's error is about their square."""
        top = np.abs(masses.reshape(-1, ORDER) @ _TO_COEFFICIENTS[:, -2:])
        return (top[:, 0] + top[:, 1]).reshape(len(masses), -1).max(axis=0)

    def cdf(self, masses: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The share of each row of masses below its own point."""
        cells = masses.reshape(len(masses), -1, ORDER)
        rows = np.arange(len(masses))
        cell = np.searchsorted(self.breaks[1:-1], points)
        totals = cells.sum(axis=2)
        before_cell = (totals.cumsum(axis=1) - totals)[rows, cell]
        local = np.clip(2 * (points - self.breaks[cell]) / self.widths[cell] - 1, -1, 1)
        within_cell = legendre.legval(local, _antiderivative(cells[rows, cell]), tensor=False)
        return np.clip(before_cell + within_cell, 0, 1)

    def quantile(self, masses: np.ndarray, level: float) -> np.ndarray:
        """Of each row of masses: first its cell, and then its place there, from -1 to 1, by bisection."""
        cells = masses.reshape(len(masses), -1, ORDER)
        rows = np.arange(len(masses))
        totals = cells.sum(axis=2)
        cumulative = totals.cumsum(axis=1)
        cell = (cumulative < level).sum(axis=1)
        wanted = level - (cumulative - totals)[rows, cell]

        antiderivative = _antiderivative(cells[rows, cell])
        local = np.zeros(len(masses))
        for halving in range(1, 27):
            excess = legendre.legval(local, antiderivative, tensor=False) - wanted
            local -= np.sign(excess) * 0.5**halving
        return self.breaks[cell] + self.widths[cell] * (local + 1) / 2


def _antiderivative(masses: np.ndarray) -> np.ndarray:
    """For each row of one cell's masses, the Legendre series of the mass below a place in that cell."""
    return legendre.legint((masses @ _TO_COEFFICIENTS).T / 2, lbnd=-1)


@dataclass(frozen=True, eq=False)
class SinhMap:
    """A smooth map of gamma that is steep near given places, for trapezoid rules with few nodes.

    Near `places[k]` a unit step is about `scales[k]` long, and it grows in proportion far away. These rules serve only
    EM's search from many starts, which can take twice as long on a `Grid`. Its leaders are then finished on a `Grid`.
    """

    places: np.ndarray
    scales: np.ndarray
    reach: np.ndarray  # how far from each place steps stay short

    def _forward(self, points: np.ndarray) -> np.ndarray:
        """t(gamma) = sum_k reach_k / scale_k asinh((gamma - place_k) / reach_k)"""
        distances = (points[:, None] - self.places) / self.reach
        return (self.reach / self.scales * np.arcsinh(distances)).sum(axis=1)

    def _slope(self, points: np.ndarray) -> np.ndarray:
        """dt / d gamma"""
        distances = (points[:, None] - self.places) / self.reach
        return (1 / self.scales / np.hypot(1, distances)).sum(axis=1)

    def rule(self, low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes that are evenly spaced in t, and their weights."""
        first, last = self._forward(np.array([low, high]))
        step = (last - first) / count
        targets = first + step * (np.arange(count) + 0.5)

        # The map is inverted by interpolation, and then by Newton's method.
        around = self.places[:, None] + self.reach[:, None] * np.sinh(np.linspace(-16, 16, 321))
        samples = np.unique(np.clip(around, low, high))
        nodes = np.interp(targets, self._forward(samples), samples)
        for _ in range(3):
            nodes -= (self._forward(nodes) - targets) / self._slope(nodes)
        return nodes, step / self._slope(nodes)
