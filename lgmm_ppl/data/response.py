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
_ORDERING = ("C", "ordered", "relevel", "cut")  # the functions that can put levels in order


class Response(NamedTuple):
    """The outcome of each row, and how it was read."""

    y: np.ndarray  # for survival the time, negated if it is censored
    trials: np.ndarray | None = None
    event: str | None = None  # the label that was coded as 1
    cuts: tuple[float, ...] | None = None  # the times at which a baseline hazard may change
    notes: tuple[str, ...] = ()


def settled_kind(formula: Formula, table: Table, kind: Kind) -> Kind:
    """Kind 'any' takes numbers as they are, and codes two labels as 0 and 1."""
    if (kind == "survival") != (formula.response == "Surv"):
        raise InputError("Surv(time, status) and family='survival' go together, and not with a model of your own.")
    if formula.response == "cbind" and kind not in ("binary", "any"):
        raise InputError("cbind(events, non_events) needs family='binomial'.")
    outcome = formula.outcome[0]
    if kind == "any" and formula.response is None and isinstance(outcome, ast.Name):
        column = table.column(outcome.id)
        _, strays = values.read_numbers(column, table)
        if strays.any() and values.as_levels(column).nunique() < 10:
            return "binary"
    return kind


def labelled_part(formula: Formula, kind: Kind) -> ast.expr | None:
    """The part of the outcome that holds two labels, and not numbers."""
    if kind == "survival" or (kind == "binary" and formula.response is None):
        return formula.outcome[-1]
    return None


def read_response(formula: Formula, scope: Scope, kind: Kind, event: object, cuts: Sequence[float] | None) -> Response:
    names = [label(part) for part in formula.outcome]
    coded = labelled_part(formula, kind)
    if coded is None and event is not None and kind != "any":
        raise InputError(f"event applies to an outcome with two values, which {names[0]!r} is not taken to be here.")
    number_kind: Kind = "count" if formula.response == "cbind" else kind
    numbers = [
        checked_values(numbers_of(part, scope), name, number_kind, scope.rows)
        for name, part in zip(names, formula.outcome, strict=True)
        if part is not coded
    ]
    if coded is None:
        if len(numbers) == 2:
            events, non_events = numbers
            return Response(y=events, trials=events + non_events)
        return Response(y=numbers[0])

    labels = _labels(coded, scope)
    if event is None:
        event = _second_level(coded, scope)
    if kind == "binary":
        y, event_label = code_binary(labels, names[0], event)
        return Response(y=y, trials=np.ones(len(y)), event=event_label)

    time_name, status_name = names
    [times] = numbers
    status, event_label = code_status(labels, status_name, event)
    is_event = status == 1
    positive = np.maximum(times, _LEAST_TIME)
    return Response(
        y=np.where(is_event, positive, -positive),
        event=event_label,
        notes=tie_notes(times, is_event, time_name),
        cuts=checked_cuts(cuts, times, is_event),
    )


def _second_level(node: ast.expr, scope: Scope) -> str | None:
    """As in R, the event of a factor whose levels the formula puts in order is the one that is not first."""
    states_order = any(
        isinstance(part, ast.Call) and called(part) in _ORDERING and len(part.args) + len(part.keywords) > 1
        for part in ast.walk(node)
    )
    if not states_order:
        return None
    found = column_of(node, scope)
    if found.kind not in ("factor", "ordered"):
        return None
    present = np.unique(found.values)
    return found.levels[present[1]] if len(present) == 2 else None


def _labels(node: ast.expr, scope: Scope) -> pd.Series:
    found = column_of(node, scope)
    if found.levels:
        return pd.Series(pd.Categorical.from_codes(found.values, found.levels))
    numbers = numbers_of(node, scope)
    return pd.Series(numbers.astype(bool) if found.kind == "logical" else numbers)
