"""The left side of a formula, as the arrays that the model observes."""

import ast
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.follow_up import tie_notes
from lgmm_ppl.data.formula.expressions import Scope, column_of, numbers_of
from lgmm_ppl.data.formula.grammar import called, label
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.data.outcome import Kind, checked_cuts, checked_values, code_binary, code_status
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError

_LEAST_TIME = 1e-300  # a time of 0 would lose its sign
_ORDERING = ("C", "ordered", "relevel", "cut")


class Response(NamedTuple):
    y: np.ndarray  # for survival the time, negated if it is censored
    trials: np.ndarray | None = None
    event: str | None = None
    cuts: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()


def settled_kind(formula: Formula, table: Table, kind: Kind) -> Kind:
    """Kind 'any' takes numbers as they are, and codes two labels as 0 and 1."""
    if (kind == "survival") != (formula.response == "Surv"):
        raise InputError("Surv(time, status) and family='survival' go together, and not with a model of your own.")
    if formula.response == "cbind" and kind not in ("binary", "any"):
        raise InputError("cbind(events, non_events) needs family='binomial'.")
    if kind == "any" and formula.response is None and isinstance(name := formula.outcome[0], ast.Name):
        column = table.column(name.id)
        if values.read_numbers(column, table)[1].any() and values.as_levels(column).nunique() < 10:
            return "binary"
    return kind


def labelled_part(formula: Formula, kind: Kind) -> ast.expr | None:
    """The part of the outcome that holds two labels, and not numbers."""
    return formula.outcome[-1] if kind == "survival" or (kind == "binary" and formula.response is None) else None


def read_response(formula: Formula, scope: Scope, kind: Kind, event: object, cuts: Sequence[float] | None) -> Response:
    names, coded = [label(part) for part in formula.outcome], labelled_part(formula, kind)
    if coded is None and event is not None and kind != "any":
        raise InputError(f"event applies to an outcome with two values, which {names[0]!r} is not taken to be here.")
    numbers = [
        checked_values(numbers_of(part, scope), name, "count" if formula.response == "cbind" else kind, scope.rows)
        for name, part in zip(names, formula.outcome, strict=True)
        if part is not coded
    ]
    if coded is None:
        return Response(numbers[0], numbers[0] + numbers[1] if len(numbers) == 2 else None)
    labels = _labels(coded, scope)
    event = _second_level(coded, scope) if event is None else event
    if kind == "binary":
        y, event_label = code_binary(labels, names[0], event)
        return Response(y, np.ones(len(y)), event_label)
    status, event_label = code_status(labels, names[1], event)
    signed = np.maximum(numbers[0], _LEAST_TIME) * (2 * status - 1)
    notes = tie_notes(numbers[0], status == 1, names[0])
    return Response(signed, None, event_label, checked_cuts(cuts, numbers[0], status == 1), notes)


def _second_level(node: ast.expr, scope: Scope) -> str | None:
    """As in R, the event of a factor whose levels the formula puts in order is the one that is not first."""
    states_order = any(
        isinstance(part, ast.Call) and called(part) in _ORDERING and len(part.args) + len(part.keywords) > 1
        for part in ast.walk(node)
    )
    if not states_order or (found := column_of(node, scope)).kind not in ("factor", "ordered"):
        return None
    present = np.unique(found.values)
    return found.levels[present[1]] if len(present) == 2 else None


def _labels(node: ast.expr, scope: Scope) -> pd.Series:
    found = column_of(node, scope)
    if found.levels:
        return pd.Series(pd.Categorical.from_codes(found.values, found.levels))
    numbers = numbers_of(node, scope)
    return pd.Series(numbers.astype(bool) if found.kind == "logical" else numbers)
