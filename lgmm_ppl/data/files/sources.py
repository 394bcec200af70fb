"""Data frames, arrays and files of every supported format, as one `Table`."""

import dataclasses
import functools
import importlib.util
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from lgmm_ppl.data.files import statistical
from lgmm_ppl.data.files.delimited import read_delimited
from lgmm_ppl.data.files.workbooks import read_workbook
from lgmm_ppl.data.table import Table, Unread, check_size, name_key, positions_in_use
from lgmm_ppl.errors import InputError, check_choice, reason

if TYPE_CHECKING:  # Polars is optional
    import polars as pl

Data: TypeAlias = Any  # a pandas or Polars frame, a dict of columns, or a path
# By suffix, the module that reads it
_OPTIONAL_READERS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd", ".parquet": "pyarrow", ".pq": "pyarrow"}


class ReadingOptions(TypedDict, total=False):
    """How to read a file, where it does not say so itself."""

    decimal: str | None
    encoding: str | None
    sheet: str | None


READING = tuple(ReadingOptions.__annotations__)


def read_table(
    data: Data,
    wanted: Sequence[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """`wanted` names the columns in use; they tell the header from a title above it."""
    if isinstance(data, Table):
        return data
    check_choice("decimal", decimal, (None, ".", ","))
    if isinstance(data, str | PathLike):
        table = _read_file(Path(data).expanduser(), wanted, encoding, sheet)
    else:
        table = Table(_as_frame(data))
    for level in table.frame.index.names:  # as groupby() leaves the centre
        if isinstance(level, str) and name_key(level) in map(name_key, wanted) and not table.has(level):
            table = table.with_column(level, pd.Series(table.frame.index.get_level_values(level)))
    if not len(table):
        raise InputError("The data have no rows.")
    return dataclasses.replace(table, decimal=decimal, wanted=tuple(wanted))


def from_arrays(X: ArrayLike, y: ArrayLike, center: ArrayLike) -> tuple[str, pd.DataFrame]:
    """A formula and a data frame for plain arrays.

    Parameters
    ----------
    X : array of shape (rows, terms)
        The covariates, without an intercept. They are named x1, x2, ...
    y, center : arrays of shape (rows,)
        The outcome, and each row's centre.

    Returns
    -------
    formula : str
    data : pandas.DataFrame

    Examples
    --------
    >>> rows = lgmm.simulate("model1", centers=40).data
    >>> formula, data = lgmm.from_arrays(rows[["x1", "x2"]].to_numpy(), rows["y"], rows["center"])
    >>> formula
    'y ~ x1 + x2 + (1 | center)'
    """
    matrix = np.asarray(X)
    if matrix.ndim not in (1, 2):
        raise InputError(f"X must have the shape (rows, terms), not {matrix.shape}.")
    columns = {f"x{j + 1}": column for j, column in enumerate(np.atleast_2d(matrix.T))}
    frame = _as_frame({**columns, "y": np.asarray(y), "center": np.asarray(center)})
    return f"y ~ {' + '.join([*columns, '(1 | center)'])}", frame


def _as_frame(data: Data) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars"):
        frame = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in frame.get_columns()})
    if isinstance(data, Mapping):
        shapes = {name: np.shape(values) for name, values in data.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
            raise InputError(f"The columns must be vectors of one length, but their shapes are {shapes}.")
        return pd.DataFrame({name: pd.Series(values).reset_index(drop=True) for name, values in data.items()})
    raise InputError(
        f"data must be a pandas or Polars frame, a dict of columns or a path, not {type(data).__name__}. "
        "For plain arrays use lgmm.from_arrays(X, y, center)."
    )


def _from_polars(column: "pl.Series") -> np.ndarray | ExtensionArray:
    """Polars' own conversion needs pyarrow, which is only an extra here."""
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list(), ordered=True)
    if getattr(column.dtype, "time_zone", None):  # the clock's own time, which NumPy would turn into UTC
        return column.dt.replace_time_zone(None).to_numpy()
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_numpy()


def _read_file(path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None) -> Table:
    """Only the wanted columns are read, since an extract may have hundreds, and a fault in another must not matter."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    suffix = path.suffix.lower()
    module = _OPTIONAL_READERS.get(suffix)
    if module and importlib.util.find_spec(module) is None:
        raise InputError(f"Reading {suffix} files needs {module}. Install it with: pip install {module}")
    table, header = _read_columns(path, wanted, encoding, sheet)
    read_more = functools.partial(_read_more, path.absolute(), wanted, encoding, sheet)
    unread = Unread(tuple(name.strip() for name in header), read_more)
    return dataclasses.replace(table, unread=unread, path=path.absolute())


def _read_more(
    path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None, more: Sequence[str]
) -> Table:
    """The wanted columns are read again, so that the same sheet and header are found."""
    return _read_columns(path, [*wanted, *more], encoding, sheet)[0]


def _read_columns(
    path: Path, wanted: Sequence[str], encoding: str | None, sheet: str | None
) -> tuple[Table, list[str]]:
    """The wanted columns, and the names of all."""
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm", ".xls"):
            return read_workbook(path, wanted, sheet)
        if suffix in (".parquet", ".pq"):
            return _read_parquet(path, wanted)
        if suffix in statistical.SUFFIXES:
            return statistical.read(path, wanted, encoding)
        return read_delimited(path, wanted, encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise InputError(f"Cannot read {path.name}: {reason(error)}.") from error


def _read_parquet(path: Path, wanted: Sequence[str]) -> tuple[Table, list[str]]:
    from pyarrow import parquet

    header = [name for name in parquet.read_schema(path).names if not name.startswith("__index_level_")]
    names = [header[j] for j in positions_in_use(header, wanted)]
    check_size(parquet.read_metadata(path).num_rows, len(names), path.name)
    frame = pd.read_parquet(path, columns=names)
    return Table(frame.reset_index([level for level in frame.index.names if level in names])), header
