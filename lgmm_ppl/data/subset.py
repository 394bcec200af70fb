"""The option `subset`: a condition on the rows, with R's logic for missing values.

A formula's expressions see only complete rows. A condition can be known in spite of a missing value, as TRUE | NA is.
So the few operations that can do that are worked out here, and every other is left to `expressions.py`, on the rows in
which its own columns are present.
"""

import ast
import contextlib
import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.data import periods, values
from lgmm_ppl.data.formula import vectors
from lgmm_ppl.data.formula.columns import Column, as_vectors, read_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions, column_of
from lgmm_ppl.data.formula.grammar import called, names_in, parse, source
from lgmm_ppl.data.marks import without_marks
from lgmm_ppl.data.options import DataOptions
from lgmm_ppl.data.table import Table, name_key
from lgmm_ppl.data.text import calendar, dates
from lgmm_ppl.errors import InputError, listing

_EXAMPLE = 'subset="Year == 2022"'
_OWN_FUNCTIONS = ("is.na", "as.Date")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def parse_subset(text: object) -> ast.expr:
    if not isinstance(text, str):
        raise InputError(f"subset must be text, as in {_EXAMPLE}, not {type(text).__name__}.")
    node = parse(text)
    check_functions(node, also=_OWN_FUNCTIONS)
    return _WithoutAsDate().visit(node)


def rows_in_subset(table: Table, options: DataOptions, unmarked: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """A mask, and notes. As in R, a row for which the condition is unknown is outside the subset."""
    subset = options.subset
    marks = options.missing
    node = parse_subset(subset)
    marked = [name for name in names_in(node) if name_key(name) not in map(name_key, unmarked)]
    table, _ = without_marks(table, marks, marked)
    orders: dict[str, Sequence[str]] = {name_key(options.period or ""): options.period_order}
    condition = _Condition(table, node, orders)
    kind, truths = condition.value(node)
    if kind != "logical" or not names_in(node):
        raise InputError(f"subset must be true or false for each row, as in {_EXAMPLE}, and {subset!r} is not.")
    notes = []
    for name, unmatched in condition.unmatched.items():
        if absent := [value for value in unmatched if values.as_text(value) not in (*marks, "")]:
            notes.append(f"subset: no row has {name} equal to {listing(absent)}.")
    if not (truths == 1).any():
        raise InputError(" ".join([f"No row is in the subset {subset!r}.", *notes]))
    if truths.hasnans:
        notes.append(f"Left out {truths.isna().sum():,} rows in which missing values leave the subset undecided.")
    return (truths == 1).to_numpy(), notes


class _WithoutAsDate(ast.NodeTransformer):
    """Dates are recognised as they are written, so R's as.Date() has nothing to do."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if called(node) in _OWN_FUNCTIONS and (len(node.args) != 1 or node.keywords):
            raise InputError(f"In a subset, {called(node)}() takes one argument, and {source(node)} has not.")
        return node.args[0] if called(node) == "as.Date" else node


class _Condition:
    """Evaluates the parts of a condition on all the rows. What is unknown is NaN."""

    def __init__(self, table: Table, whole: ast.expr, orders: dict[str, Sequence[str]]) -> None:
        self.size = len(table)
        self.columns = _read(table, whole)
        self.orders = orders  # of periods, by the key of their column's name
        self.unmatched: dict[str, list[object]] = {}  # by expression, the values asked for that it never has

    def value(self, node: ast.expr) -> Column:
        match node:
            case ast.BoolOp(ast.And(), [left, right]):
                return self._logical(vectors.both(self._vector(left), self._vector(right)))
            case ast.BoolOp(ast.Or(), [left, right]):
                neither = vectors.both(vectors.negated(self._vector(left)), vectors.negated(self._vector(right)))
                return self._logical(vectors.negated(neither))
            case ast.Call(ast.Name("is.na"), [operand]):
                return "logical", self.value(operand)[1].isna().astype(float)
            case ast.Call(ast.Name("ifelse"), [test, yes, no], []):
                return self._chosen(test, yes, no)
            case ast.Compare(left, [test], [right]) if isinstance(test, _ORDERINGS):
                return self._where_present(self._on_time_line(node, left, right))
            case ast.Compare(left, [test], [right]):
                node = self._respelled(node)
                self._note_unmatched(*sorted([node.left, *node.comparators], key=lambda side: not names_in(side)))
                kind, truths = self._where_present(node)
                return kind, truths.fillna(0.0) if isinstance(test, ast.In) else truths  # NA %in% x is FALSE
            case ast.Constant(str(text)):
                return "text", pd.Series([text] * self.size, dtype="category")
        return self._where_present(node)

    def _where_present(self, node: ast.expr) -> Column:
        """An ordinary operation, whose result is missing wherever one of its operands is."""
        node = self._with_columns_for_conditions(node)
        own = {name: self.columns[name] for name in names_in(node) if name in self.columns}
        is_present = np.all([np.ones(self.size, bool), *(cells.notna() for _, cells in own.values())], axis=0)
        rows = np.flatnonzero(is_present)
        if not len(rows):
            return "logical", pd.Series(np.full(self.size, np.nan))
        found = column_of(node, Scope(as_vectors(own, rows), rows, {}))
        if found.kind in vectors.CATEGORICAL:
            cells = pd.Series(pd.Categorical.from_codes(found.values, found.levels), rows)
        else:
            cells = pd.Series(found.values, rows, dtype=float)
        return found.kind, cells.reindex(range(self.size))

    def _with_columns_for_conditions(self, node: ast.expr) -> ast.expr:
        """A copy in which each condition within the node has been worked out, and stands as a column."""
        node = copy.copy(node)

        def replaced(child: object) -> object:
            if isinstance(child, list):
                return list(map(replaced, child))
            if not isinstance(child, ast.expr) or not names_in(child):
                return child
            if isinstance(child, ast.BoolOp | ast.Compare) or called(child) in ("is.na", "ifelse"):
                return self._as_column(self.value(child), child)
            return self._with_columns_for_conditions(child)

        for field, child in ast.iter_fields(node):
            setattr(node, field, child if field == "func" else replaced(child))
        return node

    def _as_column(self, column: Column, node: ast.expr) -> ast.Name:
        name = ast.Name(f"({len(self.columns)})")
        vars(name)["source"] = source(node)
        self.columns[name.id] = column
        return name

    def _vector(self, node: ast.expr) -> vectors.Vector:
        kind, cells = self.value(node)
        if kind in vectors.CATEGORICAL:
            raise InputError(f"In the subset, {source(node)} is text, and must be true or false.")
        return vectors.Vector(kind, cells.to_numpy(), True)

    def _logical(self, truths: vectors.Vector) -> Column:
        return "logical", pd.Series(truths.values)

    def _chosen(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> Column:
        truths = self._vector(test).numbers
        yes_kind, if_yes = self.value(yes)
        no_kind, if_no = self.value(no)
        chosen = if_yes.astype(object).where(truths != 0, if_no.astype(object)).mask(np.isnan(truths))
        if yes_kind in vectors.CATEGORICAL or no_kind in vectors.CATEGORICAL:
            return "text", values.as_levels(chosen)
        return "logical" if yes_kind == no_kind == "logical" else "number", chosen.astype(float)

    def _on_time_line(self, node: ast.Compare, *sides: ast.expr) -> ast.expr:
        """A comparison of dates or periods, as one of numbers. Any other is returned as it is."""
        texts = [self._labels(side) for side in sides]
        if any(labels is None for labels in texts):
            return node
        names = [name_key(side.id) for side in sides if isinstance(side, ast.Name)]
        order = next((self.orders[name] for name in names if name in self.orders), ())
        levels = [list(labels.cat.categories) for labels in texts if labels is not None]
        places = _places_in_time(levels, order)
        if places is None:
            ends = list(dict.fromkeys(label for side in levels for label in (*side[:2], *side[-2:])))
            raise InputError(
                f"In the subset {source(node)}, the text has no order that could be read. It needs both sides to be "
                f"days with one reading, or periods of one kind. Here they hold {listing(ends)}. Write the value as "
                "the column writes it, or list the values with %in%."
            )
        node = copy.copy(node)
        node.left, right = (
            self._as_column(("number", labels.astype(object).map(places).astype(float)), side)
            for labels, side in zip(texts, sides, strict=True)
            if labels is not None
        )
        node.comparators = [right]
        return node

    def _labels(self, node: ast.expr) -> pd.Series | None:
        """Of a text or a column of text, unless that has an order of its own."""
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        is_column = isinstance(node, ast.Name) and self.columns.get(node.id, [None])[0] in ("text", "factor")
        return periods.period_texts(self.value(node)[1]) if is_text or is_column else None

    def _respelled(self, node: ast.Compare) -> ast.Compare:
        """With each date or period that it asks for written as the column writes it, as in 15/07/2023 or Feb 2023."""
        spellings: dict[str, str] = {}
        for kind, cells in (self.columns[name] for name in names_in(node) if name in self.columns):
            if kind in vectors.CATEGORICAL:
                levels = pd.Series(cells.cat.categories)
                spellings |= dict(zip(periods.period_texts(levels), levels, strict=True))
                spellings |= dict(zip(levels, levels, strict=True))
        node = copy.deepcopy(node)
        for part in ast.walk(node):
            if isinstance(part, ast.Constant) and isinstance(part.value, str):
                label = part.value if part.value in spellings else _same_time(part.value, list(spellings))
                part.value = spellings.get(label, label)
        return node

    def _note_unmatched(self, column: ast.expr, wanted: ast.expr) -> None:
        if not names_in(column) or names_in(wanted):
            return
        kind, cells = self.value(column)
        present = set(cells.dropna().unique())
        listed = vars(wanted)["args"] if called(wanted) == "c" else vars(wanted).get("elts", [wanted])
        for item in listed:
            with contextlib.suppress(ValueError):  # a range, or a sum, is not one value that could be misspelt
                value = ast.literal_eval(item)
                as_held = vectors.printed(value) if kind in vectors.CATEGORICAL else value
                if as_held not in present and kind != "logical":
                    self.unmatched.setdefault(source(column), []).append(value)


def _read(table: Table, node: ast.expr) -> dict[str, Column]:
    """A column that is compared with text is read as text, whatever else it holds. So is a column of dates."""
    as_typed = {}
    for name in filter(table.has, names_in(node)):
        column = table.column(name)
        texts = _texts_compared_with(name, node)
        if any(text and values.means_missing(text) for text in texts):  # as in site != "n/a"
            as_typed[name] = values.as_labels(column)
        if column.dtype != "category" and (texts or _holds_dates(column)):
            table = table.with_column(name, values.as_levels(column))
    return read_columns(table, [node]) | {name: ("factor", labels) for name, labels in as_typed.items()}


def _texts_compared_with(name: str, node: ast.expr) -> list[str]:
    texts = []
    for comparison in (part for part in ast.walk(node) if isinstance(part, ast.Compare)):
        sides = [comparison.left, *comparison.comparators]
        if any(isinstance(side, ast.Name) and side.id == name for side in sides):
            leaves = [leaf for side in sides if not names_in(side) for leaf in ast.walk(side)]
            texts += [leaf.value for leaf in leaves if isinstance(leaf, ast.Constant) and isinstance(leaf.value, str)]
    return texts


def _holds_dates(column: pd.Series) -> bool:
    first = [dates.without_zone(values.as_text(cell)) for cell in column.dropna().head(100)]
    return bool(dates.readings([text for text in first if not values.means_missing(text)]))


def _same_time(text: str, labels: list[str]) -> str:
    """The label that stands for the same date or period as the text. Failing that, the text."""
    try:
        places = _places_in_time([labels, [text]], ()) if labels else None
    except InputError:
        return text
    same = [label for label in labels if places and places[label] == places[text]]
    return same[0] if same else text


def _places_in_time(sides: list[list[str]], order: Sequence[str]) -> dict[str, float] | None:
    """A number for each label that rises with time, or None if the labels are not of time."""
    labels = list(dict.fromkeys(label for side in sides for label in side))
    if order and set(labels) <= set(order):
        return {label: order.index(label) for label in labels}
    # Each side is read by itself, since 2023-07-01 may be compared with a column that is written 31/07/2023.
    readings = [dates.readings([dates.without_zone(label) for label in side]) for side in sides]
    if all(len(found) == 1 for found in readings):
        moments = [pd.Timestamp(moment).timestamp() for [found] in readings for moment in found]
        return dict(zip([label for side in sides for label in side], moments, strict=True))
    try:
        steps = periods.only_reading(labels)
    except calendar.Ambiguous as error:
        raise InputError(f"In the subset, the order in time cannot be told, because {error}.") from None
    return None if steps is None else dict(zip(labels, steps.tolist(), strict=True))
