"""The data that every model is given."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np

from lgmm_ppl.support.compilation import padded

CHUNK_ROWS = 4096  # rows go through a model in chunks, so that memory is bounded


class ColumnNeeded(AttributeError):
    """The model asked for a column that it has not been given yet."""

    def __init__(self, column: str) -> None:
        super().__init__(f"data has no column {column!r}")
        self.column = column


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelData:
    """A model's first argument. Further columns are ``data.name`` or ``data["name"]``."""

    X: np.ndarray  # (rows, terms), centred and scaled
    y: np.ndarray  # (rows,), as are the rest
    center: np.ndarray  # position among the centres
    offset: np.ndarray
    trials: np.ndarray
    columns: Mapping[str, np.ndarray]
    n_centers: int = field(metadata={"static": True})

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise ColumnNeeded(name)
        return self.columns[name]

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name == "columns":
            raise AttributeError(name)
        return self[name]

    def replace(self, **changes: Any) -> "ModelData":
        return dataclasses.replace(self, **changes)


class RowArrays(Protocol):
    @property
    def X(self) -> np.ndarray: ...
    @property
    def y(self) -> np.ndarray: ...
    @property
    def center(self) -> np.ndarray: ...
    @property
    def offset(self) -> np.ndarray: ...
    @property
    def trials(self) -> np.ndarray: ...
    @property
    def columns(self) -> Mapping[str, np.ndarray]: ...
    @property
    def n_centers(self) -> int: ...


def model_data(rows: RowArrays) -> ModelData:
    center = rows.center.astype(np.int32)
    return ModelData(rows.X, rows.y, center, rows.offset, rows.trials.astype(int), dict(rows.columns), rows.n_centers)


def chunk_of(data: ModelData, rows: slice) -> ModelData:
    """The rows padded to CHUNK_ROWS, as a single centre."""
    part = jax.tree.map(lambda column: padded(column[rows], CHUNK_ROWS), data)
    return part.replace(center=np.zeros(CHUNK_ROWS, np.int32), n_centers=1)


Model = Callable[[ModelData, int], object]  # (data, components)
