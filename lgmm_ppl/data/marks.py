"""The option `missing`: a publisher's own marks for values that it has suppressed."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, listing


def checked_marks(missing: object) -> tuple[str, ...]:
    if missing is None:
        return ()
    if isinstance(missing, str):
        return (missing,)
    if not isinstance(missing, Iterable):
        raise InputError(f"missing must list the marks of suppressed values, as in missing=['s'], not {missing!r}.")
    return tuple(map(values.as_text, missing))


def without_marks(table: Table, marks: Sequence[str], names: Iterable[str]) -> tuple[Table, list[str]]:
    """With every cell of these columns that is one of the marks made missing."""
    if not marks:
        return table, []
    counts = {}
    for name in dict.fromkeys(filter(table.has, names)):
        column = table.column(name)
        is_marked = _is_marked(column, table, marks)
        if is_marked.any():
            table = table.emptied(is_marked, [name])
            counts[column.name] = int(is_marked.sum())
    if not counts:
        return table, []
    where = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    note = (
        f"Cells marked {listing(marks)} were taken as missing ({where}). Suppressed rows are not missing at random. "
        + values.SUPPRESSION_ADVICE
    )
    return table, [note]


def _is_marked(column: pd.Series, table: Table, marks: Sequence[str]) -> np.ndarray:
    """A mark that is a number matches however that number is written, as -99 does -99.0."""
    is_marked = values.as_labels(column).isin(marks).to_numpy()
    numeric_marks = pd.to_numeric(pd.Series(marks), errors="coerce").dropna()
    if numeric_marks.empty:
        return is_marked
    numbers = table.codes.get(str(column.name))
    if numbers is None:
        numbers = values.read_numbers(column, table, dates_allowed=True)[0].to_numpy()
    return is_marked | np.isin(numbers, numeric_marks)
