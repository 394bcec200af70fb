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
    """Rows of exp(logs) scaled to sum to 1, and the logs of their sums. Overwrites `logs`."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    kept = logs > _NEGLIGIBLE
    masses = np.exp(np.maximum(logs, _NEGLIGIBLE, out=logs), out=logs)
    masses *= kept
    totals = masses.sum(axis=1, keepdims=True)
    masses *= 1 / totals
    return masses, (top + np.log(totals))[:, 0]


@dataclass(frozen=True, eq=False)
class Grid:
    """Gauss-Legendre nodes in cells of any widths: the rule behind every reported number."""

    breaks: np.ndarray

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
        return Grid(np.union1d(self.breaks, (self.breaks[:-1] + self.widths / 2)[cells]))

    def too_coarse(self, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The cells in which a component could slip between the nodes."""
        near = (self.breaks[1:, None] > means - 5 * sds) & (self.breaks[:-1, None] < means + 5 * sds)
        return (near & (self.widths[:, None] > _SDS_PER_CELL * sds)).any(axis=1)

    def resolving(self, means: np.ndarray, sds: np.ndarray) -> "Grid":
        grid = self
        for _ in range(40):
            if not (coarse := grid.too_coarse(means, sds)).any():
                break
            grid = grid.halved(coarse)
        return grid

    def roughness(self, masses: np.ndarray) -> np.ndarray:
        """By cell, the largest top coefficients of any row of masses. The rule's error is about their square."""
        top = np.abs(masses.reshape(-1, ORDER) @ _TO_COEFFICIENTS[:, -2:])
        return (top[:, 0] + top[:, 1]).reshape(len(masses), -1).max(axis=0)

    def cdf(self, masses: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The share of each row of masses below its own point."""
        cells, rows = masses.reshape(len(masses), -1, ORDER), np.arange(len(masses))
        cell, totals = np.searchsorted(self.breaks[1:-1], points), cells.sum(axis=2)
        local = np.clip(2 * (points - self.breaks[cell]) / self.widths[cell] - 1, -1, 1)
        within = legendre.legval(local, _antiderivative(cells[rows, cell]), tensor=False)
        return np.clip((totals.cumsum(axis=1) - totals)[rows, cell] + within, 0, 1)

    def quantile(self, masses: np.ndarray, level: float) -> np.ndarray:
        cells, rows = masses.reshape(len(masses), -1, ORDER), np.arange(len(masses))
        totals = cells.sum(axis=2)
        cell = (totals.cumsum(axis=1) < level).sum(axis=1)
        wanted = level - (totals.cumsum(axis=1) - totals)[rows, cell]
        antiderivative, local = _antiderivative(cells[rows, cell]), np.zeros(len(masses))
        for halving in range(1, 27):
            local -= np.sign(legendre.legval(local, antiderivative, tensor=False) - wanted) * 0.5**halving
        return self.breaks[cell] + self.widths[cell] * (local + 1) / 2


def _antiderivative(masses: np.ndarray) -> np.ndarray:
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
        return (self.reach / self.scales * np.arcsinh((points[:, None] - self.places) / self.reach)).sum(axis=1)

    def density(self, points: np.ndarray) -> np.ndarray:
        return (1 / self.scales / np.hypot(1, (points[:, None] - self.places) / self.reach)).sum(axis=1)

    def length(self, low: float, high: float) -> float:
        return float(np.diff(self._forward(np.array([low, high])))[0])

    def rule(self, low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights."""
        step = self.length(low, high) / count
        targets = self._forward(np.array([low])) + step * (np.arange(count) + 0.5)
        around = self.places[:, None] + self.reach[:, None] * np.sinh(np.linspace(-16, 16, 321))
        samples = np.unique(np.clip(around, low, high))
        nodes = np.interp(targets, self._forward(samples), samples)
        for _ in range(3):
            nodes -= (self._forward(nodes) - targets) / self.density(nodes)
        return nodes, step / self.density(nodes)
