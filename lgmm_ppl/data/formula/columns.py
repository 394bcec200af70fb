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
    """How a column was read. It is saved with a fit, so that new rows are read alike."""

    kind: Kind
    levels: list[str]


def read_columns(table: Table, expressions: Sequence[ast.expr], numeric: Sequence[ast.expr] = ()) -> dict[str, Column]:
    """The columns of `numeric` expressions must hold numbers, unless those expressions mention text."""
    factors = _declared_factors(expressions)
    numbers = names_in(*(tree for tree in numeric if not _mentions_text(tree)))
    names = [name for name in names_in(*numeric, *expressions) if name in table.names or name not in CONSTANTS]
    if table.codes:
        labelled = [name for name in names if table.column(name).name in table.codes]
        numbers += [name for name in labelled if _means_codes(name, [*numeric, *expressions], expressions)]
    return {
        name: _read(table.column(name), table, is_number=name in numbers, is_factor=name in factors) for name in names
    }


def _declared_factors(expressions: Sequence[ast.expr]) -> list[str]:
    """The columns that are made factors just as they stand, as in factor(stage)."""
    names = []
    for tree in expressions:
        for node in ast.walk(tree):
            match node:
                case ast.Call(ast.Name("C" | "relevel" | "ordered"), [ast.Name(name), *_]):
                    names.append(name)
    return names


def _means_codes(name: str, trees: Sequence[ast.expr], terms: Sequence[ast.expr]) -> bool:
    """Whether a column with value labels is set against numbers, as in stage == 4, which can only be its codes."""
    against = [other for tree in trees for node in ast.walk(tree) for other in _set_against(name, node)]
    constants = [node.value for other in against for node in ast.walk(other) if isinstance(node, ast.Constant)]
    if all(isinstance(value, str) for value in constants):
        return False
    is_a_term = any(isinstance(term, ast.Name) and term.id == name for term in terms)
    if is_a_term or any(isinstance(value, str) for value in constants):
        raise InputError(
            f"Column {name!r} has value labels, and the formula uses both its labels and its codes. Compare it with "
            f"labels, in quotes, or use codes throughout and write factor({name}) for the term."
        )
    return True


def _set_against(name: str, node: ast.AST) -> list[ast.expr]:
    """The values that a node compares the column with, or names as its levels."""

    def is_column(part: ast.expr) -> bool:
        if isinstance(part, ast.Call) and called(part) in ("C", "ordered", "I") and len(part.args) == 1:
            return not part.keywords and is_column(part.args[0])
        return isinstance(part, ast.Name) and part.id == name

    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        if any(map(is_column, sides)):
            return [side for side in sides if not names_in(side)]
    takes_levels = called(node) in ("C", "ordered", "relevel", "isin")
    if isinstance(node, ast.Call) and takes_levels and node.args and is_column(node.args[0]):
        by_keyword = [keyword.value for keyword in node.keywords if keyword.arg in ("levels", "ref", "table")]
        stated = [*node.args[1:2], *by_keyword]
        return [value for value in stated if not str(called(value)).startswith("contr.")]
    return []


def _mentions_text(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in ast.walk(tree))


def _read(column: pd.Series, table: Table, is_number: bool, is_factor: bool) -> Column:
    found = values.as_numbers(column, table) if is_number else values.as_covariate(column, table, is_factor)
    if not isinstance(found.dtype, pd.CategoricalDtype):
        kind: Kind = "logical" if values.holds_truths(column) else "number"
        return kind, found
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
        new = levels[len(stated["levels"]) :]
        if stated["kind"] == "ordered" and new:
            raise InputError(f"Column {name!r} has levels that the fit never saw: {listing(new)}.")
        found[name] = stated["kind"], column.cat.set_categories(levels)
    return found


def as_vectors(columns: Mapping[str, Column], rows: np.ndarray, drops_levels: bool = True) -> dict[str, Vector]:
    """The columns at `rows`, in which no cell is missing."""
    found = {}
    for name, (kind, whole) in columns.items():
        column = whole.iloc[rows]
        if kind in CATEGORICAL:
            if drops_levels and kind != "ordered":
                column = column.cat.remove_unused_categories()
            codes = column.cat.codes.to_numpy()
            found[name] = Vector(kind, codes, is_column=True, levels=tuple(column.cat.categories), is_plain=True)
        else:
            values.check_finite(column.to_numpy(), f"Column {name!r}", rows)
            found[name] = Vector(kind, column.to_numpy(), is_column=True, is_plain=True)
    return found
