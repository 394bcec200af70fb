"""The options `subset` and `missing`. Rows keep their numbers, so that a message can point into the user's file."""

import ast
from collections.abc import Iterable, Sequence

import numpy as np

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.columns import Column, as_vectors, read_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions, column_of
from lgmm_ppl.data.formula.grammar import names_in, parse
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, listing

_EXAMPLE = 'subset="Year == 2022"'


def parse_subset(text: object) -> ast.expr:
    if not isinstance(text, str):
        raise InputError(f"subset must be text, as in {_EXAMPLE}, not {type(text).__name__}.")
    check_functions(node := parse(text))
    return node


def checked_marks(missing: object) -> tuple[str, ...]:
    if isinstance(missing, str):
        return (missing,)
    if not isinstance(missing or (), Iterable):
        raise InputError(f"missing must list the marks of suppressed values, as in missing=['s'], not {missing!r}.")
    return tuple(map(values.as_text, missing or ()))  # type: ignore[call-overload]


def left_out(table: Table, subset: str | None, marks: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """A mask of the rows outside the subset. As in R, a row for which the condition is unknown is outside it."""
    outside = np.full(len(table.frame), subset is not None)
    if subset is None:
        return outside, []
    node = parse_subset(subset)
    table = without_marks(table, marks, [name for name in names_in(node) if table.has(name)], ~outside)[0]
    columns = _columns(table, node)
    rows = np.flatnonzero(np.all([~np.zeros_like(outside), *(read.notna() for _, read in columns.values())], axis=0))
    found = column_of(node, Scope(as_vectors(columns, rows), rows, {}))
    if found.kind != "logical" or not columns:
        raise InputError(f"subset must be true or false for each row, as in {_EXAMPLE}, and {subset!r} is not.")
    outside[rows] = ~found.values.astype(bool)
    if outside.all():
        raise InputError(f"No row is in the subset {subset!r}.")
    unknown = len(outside) - len(rows)
    return outside, [f"Left out {unknown:,} rows in which a column of the subset is missing."] if unknown else []


def _columns(table: Table, node: ast.expr) -> dict[str, Column]:
    """A column that is compared with text is read as text, whatever else it holds."""
    comparisons = (part for part in ast.walk(node) if isinstance(part, ast.Compare))
    worded = [part for part in comparisons if any(isinstance(vars(leaf).get("value"), str) for leaf in ast.walk(part))]
    for column in map(table.column, names_in(*worded)):
        if column.dtype != "category":
            table = table.with_column(str(column.name), values.as_levels(column))
    return read_columns(table, [node])


def without_marks(
    table: Table, marks: Sequence[str], names: Iterable[str], used: np.ndarray
) -> tuple[Table, list[str]]:
    """With every cell of these columns that is one of the marks made missing."""
    counts = {}
    for column in map(table.column, dict.fromkeys(names) if marks else ()):
        if (is_marked := values.as_labels(column).isin(marks).to_numpy()).any():
            table, counts[column.name] = table.emptied(is_marked, [str(column.name)]), int((is_marked & used).sum())
    where = ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count)
    note = (
        f"Cells marked {listing(marks)} were taken as missing ({where}). Suppressed rows are not missing at random. "
        + values.SUPPRESSION_ADVICE
    )
    return table, [note] if where else []
