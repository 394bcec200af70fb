"""The columns that expressions name, read from a table with their types."""

import ast
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.expressions import CONSTANTS
from lgmm_ppl.data.formula.grammar import called, names_in
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Kind, Vector
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, listing

Column = tuple[Kind, pd.Series]  # missing cells are NaN


class ColumnType(TypedDict):
    """It is saved with a fit, so that new rows are read alike."""

    kind: Kind
    levels: list[str]


def read_columns(table: Table, expressions: Sequence[ast.expr], numeric: Sequence[ast.expr] = ()) -> dict[str, Column]:
    """The columns of `numeric` expressions must hold numbers, unless those expressions mention text."""
    calls = [node for tree in expressions for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    factors = [vars(node.args[0]).get("id") for node in calls if called(node) in ("C", "relevel", "ordered")]
    numbers = names_in(*(tree for tree in numeric if not _mentions_text(tree)))
    exact = {str(name).strip() for name in table.frame.columns}
    names = (name for name in names_in(*numeric, *expressions) if name in exact or name not in CONSTANTS)
    return {name: _read(table.column(name), table, name in numbers, name in factors) for name in names}


def _mentions_text(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in ast.walk(tree))


def _read(column: pd.Series, table: Table, is_number: bool, is_factor: bool) -> Column:
    found = values.as_numbers(column, table) if is_number else values.as_covariate(column, table, is_factor)
    if not isinstance(found.dtype, pd.CategoricalDtype):
        return "logical" if values.holds_truths(column) else "number", found
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return "text", found
    if column.cat.ordered:  # levels that no row has still take part in comparisons
        stated = dict.fromkeys(values.as_text(level) for level in column.cat.categories)
        return "ordered", found.cat.set_categories([level for level in stated if not values.means_missing(level)])
    return "factor", found


def types_of(columns: Mapping[str, Vector]) -> dict[str, ColumnType]:
    return {name: ColumnType(kind=x.kind, levels=list(x.levels)) for name, x in columns.items()}


def reread_columns(table: Table, types: Mapping[str, ColumnType]) -> dict[str, Column]:
    """New rows. A level that the fit never saw goes last, and is refused where it matters."""
    found: dict[str, Column] = {}
    for name, stated in types.items():
        if stated["kind"] not in CATEGORICAL:
            found[name] = stated["kind"], values.as_numbers(table.column(name), table)
            continue
        column = values.as_levels(table.column(name))
        levels = list(dict.fromkeys([*stated["levels"], *column.cat.categories]))
        if stated["kind"] == "ordered" and (new := levels[len(stated["levels"]) :]):
            raise InputError(f"Column {name!r} has levels that the fit never saw: {listing(new)}.")
        found[name] = stated["kind"], column.cat.set_categories(levels)
    return found


def as_vectors(columns: Mapping[str, Column], rows: np.ndarray, drops_levels: bool = True) -> dict[str, Vector]:
    """At rows that are complete."""
    found = {}
    for name, (kind, whole) in columns.items():
        column = whole.iloc[rows]
        if kind in CATEGORICAL:
            column = column.cat.remove_unused_categories() if drops_levels and kind != "ordered" else column
            found[name] = Vector(kind, column.cat.codes.to_numpy(), True, tuple(column.cat.categories), is_plain=True)
        else:
            values.check_finite(column.to_numpy(), f"Column {name!r}", rows)
            found[name] = Vector(kind, column.to_numpy(), True, is_plain=True)
    return found
