"""The data that every model is given."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from lgmm_ppl.errors import NeedsSampling
from lgmm_ppl.support.compilation import padded

CHUNK_ROWS = 4096  # rows go through a model in chunks, so that memory is bounded
# Further columns that come with units and periods. The brackets keep them apart from the user's own.
UNIT = "(unit)"
LAG = "(lag)"
ORIGIN = "(origin)"
# Before the name of a factor, and of a term whose slope varies
LEVEL = "(level)"
SLOPE = "(slope)"


class ColumnNeeded(AttributeError):
    """The model asked for a column that it has not been given yet."""

    def __init__(self, column: str) -> None:
        super().__init__(f"data has no column {column!r}")
        self.column = column


class FactorNeeded(NeedsSampling):
    """The model asked for a factor that it has not been given yet."""

    def __init__(self, column: str) -> None:
        super().__init__(f"The model reads the factor {column!r}. Only lgmm.sample can estimate its levels' effects.")
        self.column = column


class Grouping(NamedTuple):
    """A factor, and the terms whose coefficients vary by its levels. The intercept is "1", and comes first."""

    name: str
    size: int
    terms: tuple[str, ...] = ()
    scales: tuple[float, ...] = ()  # of the priors on the terms' sds
    is_correlated: bool = False
    is_center: bool = False  # then the intercept is gamma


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
    layer_sizes: tuple[int, int] = field(default=(0, 0), metadata={"static": True})  # how many units and periods
    groupings: tuple[Grouping, ...] = field(default=(), metadata={"static": True})  # only in lgmm.sample

    def factor_codes(self, name: str) -> tuple[np.ndarray, int]:
        """Each row's level of a column, counted from 0, and the number of levels."""
        for grouping in self.groupings:
            if grouping.name == name:
                return self.columns[LEVEL + name], grouping.size
        raise FactorNeeded(name)

    @property
    def n_units(self) -> int | np.ndarray:
        """Without units, it is a column like any other."""
        return self.layer_sizes[0] if UNIT in self.columns else self["n_units"]

    @property
    def is_layered(self) -> bool:
        return UNIT in self.columns or LAG in self.columns

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "unit" and UNIT in self.columns:
            return self.columns[UNIT]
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


def with_layers(data: ModelData, unit: np.ndarray | None, lag: np.ndarray | None, origin: float = 0.0) -> ModelData:
    """`unit` is None if there is no unit effect, and `lag` if there are no periods. Units are sorted by centre."""
    columns = {} if unit is None else {UNIT: unit.astype(np.int32)}
    columns |= {} if lag is None else {LAG: lag.astype(np.int32), ORIGIN: np.full(len(lag), origin)}
    units, periods = (0 if part is None else int(part.max()) + 1 for part in (unit, lag))
    return data.replace(columns={**data.columns, **columns}, layer_sizes=(units, max(periods, 2) if periods else 0))


def of_centers(data: ModelData, kept: np.ndarray) -> ModelData:
    """The rows of some centres, with the centres and any units numbered afresh."""
    part = jax.tree.map(lambda column: column[np.isin(data.center, kept)], data)
    part = part.replace(center=np.searchsorted(kept, part.center).astype(np.int32), n_centers=len(kept))
    if UNIT not in part.columns:
        return part
    return with_layers(
        part, np.unique(part[UNIT], return_inverse=True)[1], part.columns.get(LAG), part.columns.get(ORIGIN, [0.0])[0]
    )


def by_unit(data: ModelData) -> ModelData:
    """With each unit, or each period of a centre, as a centre of its own."""
    if UNIT in data.columns:
        unit = data[UNIT]
    else:
        unit = np.unique(data.center.astype(int) * data.layer_sizes[1] - data[LAG], return_inverse=True)[1]
    return data.replace(center=unit.astype(np.int32), n_centers=int(unit.max()) + 1)


def unit_owners(data: ModelData) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's centre, and its lag, which is 0 without periods."""
    row = np.unique(by_unit(data).center, return_index=True)[1]
    return data.center[row].astype(int), data[LAG][row].astype(int) if LAG in data.columns else 0 * row


def as_one_unit(data: ModelData) -> ModelData:
    """With all the rows in one unit and in the latest period. The site `gamma` then stands for a row's whole level."""
    zeros = np.zeros(len(data.y), np.int32)
    columns = data.columns
    return with_layers(data, zeros if UNIT in columns else None, zeros if LAG in columns else None)


def chunk_of(data: ModelData, rows: slice) -> ModelData:
    """The rows padded to CHUNK_ROWS, as a single centre."""
    part = jax.tree.map(lambda column: padded(column[rows], CHUNK_ROWS), data)
    return as_one_unit(part.replace(center=np.zeros(CHUNK_ROWS, np.int32), n_centers=1))


Model = Callable[[ModelData, int], object]  # (data, components)
