"""The curves at a grid's nodes, kept so that another mixture costs a product rather than an exponential."""

import functools
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.density.curves import Curves
from lgmm_ppl.density.grids import Grid

_NEGLIGIBLE = -300.0  # smaller logs become exact zeros: subnormal numbers slow every product they touch
_LEAST_OVERLAP = 1e-60  # of a curve and the mixture; above it, what those zeros lose is far below rounding error
_MOST_KEPT_CELLS, _MOST_KEPT = 500_000, 8


@dataclass(frozen=True, eq=False)
class Gridded:
    values: np.ndarray  # the curves' own
    interpolator: np.ndarray  # from the curves' nodes to the grid's
    log_weights: np.ndarray
    is_kept: bool

    @functools.cached_property
    def likelihoods(self) -> tuple[np.ndarray, np.ndarray]:
        """Times the quadrature weights (centres, nodes), with rows that sum to 1, and the logs of their sums."""
        return self._afresh(0.0)

    def posterior(self, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each centre's masses (centres, nodes) and its log-likelihood, under that density of gamma."""
        if self.is_kept:
            (likelihoods, logs), [[density], [log_total]] = self.likelihoods, normalized(log_density[None].copy())
            overlaps = likelihoods @ density
            if overlaps.min() > _LEAST_OVERLAP:
                masses = likelihoods * density
                masses *= (1 / overlaps)[:, None]
                return masses, logs + log_total + np.log(overlaps)
        return self._afresh(log_density)

    def _afresh(self, log_density: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        logs = self.values @ self.interpolator
        logs += log_density + self.log_weights
        return normalized(logs)


def on_grid(curves: Curves, grid: Grid) -> Gridded:
    key = grid.breaks.tobytes()
    if key in curves.gridded:
        return curves.gridded[key]
    is_kept = len(curves.values) * len(grid.nodes) <= _MOST_KEPT_CELLS
    table = Gridded(curves.values, curves.interpolator(grid.nodes), grid.log_weights, is_kept)
    if is_kept and len(curves.gridded) < _MOST_KEPT:
        curves.gridded[key] = table
    return table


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
