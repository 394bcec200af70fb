"""The units' own curves, with derivatives whose number does not grow with the periods.

A column that is constant within every unit, as a period's is, only slides a unit's curve along its level:

d l_j / d beta_k = x_jk d l_j / d slide

So a unit's derivatives are taken in one slide, and then in the entries of theta that are not such coefficients.
"""

from typing import NamedTuple

import numpy as np

from lgmm_ppl.likelihood.rows import RowLikelihood
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import TracedModel


class Slides(NamedTuple):
    """From some units' derivatives to those in theta. If no column is constant within units, they are the same."""

    is_sliding: np.ndarray  # by entry of theta
    columns: np.ndarray  # x: (units, sliding entries)

    def of_units(self, which: slice | np.ndarray) -> "Slides":
        return self._replace(columns=self.columns[which])

    def in_theta(self, own: np.ndarray) -> np.ndarray:
        """From gradients (units, own entries, ...) to (units, theta, ...)."""
        if not self.is_sliding.any() or not own.shape[1]:
            return own
        factors = np.zeros((len(own), len(self.is_sliding)))
        factors[:, self.is_sliding] = self.columns
        found = np.einsum("jk,j...->jk...", factors, own[:, 0])
        found[:, ~self.is_sliding] = own[:, 1:]
        return found

    def summed_hessians(self, own: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """From (units, own entries, own entries) to their sums by centre in theta: (centres, theta, theta)."""
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        if not self.is_sliding.any() or not own.shape[1]:
            return np.add.reduceat(own, starts)
        half = self.in_theta(own)  # (units, theta, own entries)
        size = len(self.is_sliding)
        total = np.empty((len(starts), size, size))
        total[..., ~self.is_sliding] = np.add.reduceat(half[..., 1:], starts)
        by_center = zip(np.split(half[..., 0], starts[1:]), np.split(self.columns, starts[1:]), strict=True)
        total[..., self.is_sliding] = [in_slide.T @ columns for in_slide, columns in by_center]
        return total


class UnitLikelihood(RowLikelihood):
    """With each unit as a centre. It is given the whole of theta, and `slides` converts its derivatives."""

    def __init__(self, traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> None:
        _, first_rows = np.unique(data.center, return_index=True)
        by_unit = data.X[first_rows]
        is_constant = (by_unit[data.center] == data.X).all(axis=0)
        # In a user's model, beta may also enter the law of the units' effects.
        is_constant &= traced.structure.linear and traced.spec.model is None
        is_sliding = np.pad(is_constant, (0, traced.row_layout.size - len(is_constant)))
        self.slides = Slides(is_sliding, by_unit[:, is_constant])
        super().__init__(traced, data, spec)

    def _slopes(self, X: np.ndarray) -> np.ndarray:
        if not self.slides.is_sliding.any():
            return X
        is_constant = self.slides.is_sliding[: X.shape[1]]
        return np.column_stack([np.ones(len(X)), X[:, ~is_constant]])
