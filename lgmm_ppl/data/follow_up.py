"""A survival outcome's time: dates and durations as days, and times too coarse for the model."""

import ast
import dataclasses
import datetime
import re

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.grammar import names_in, source
from lgmm_ppl.data.table import Table
from lgmm_ppl.data.text import dates
from lgmm_ppl.errors import InputError, listing

_DURATION = re.compile(r"-?\d+(\.\d+)? days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?")  # as pandas and R write one
_DAY = datetime.timedelta(days=1)
# Of those at risk, the share whose events are tied with a typical event. A log hazard ratio shrinks by about half of
# it, so this choice allows 5%.
_MOST_TIED = 0.1


def in_days(time: ast.expr, table: Table, others: list[str]) -> Table:
    """The table with the time's durations, and its differences of dates, as numbers. `others` are left alone."""
    columns = {name: table.column(name) for name in names_in(time) if table.has(name) and name not in others}
    texts = {name: values.as_levels(column) for name, column in columns.items() if column.dtype.kind not in "biuf"}
    days = {}  # by column: the value of each of its levels
    for name, cells in texts.items():
        durations = _durations(cells)
        if durations is not None:
            days[name] = durations
    dated = {name: cells for name, cells in texts.items() if dates.readings(list(cells.cat.categories))}
    if dated:
        _check_subtracted(time, list(dated))
        days |= _dates(dated)
    if not days:
        return table
    for name, by_level in days.items():
        by_row = np.append(by_level, np.nan)[texts[name].cat.codes]  # a missing cell has the code -1
        table = table.with_column(name, pd.Series(by_row))
    counted = " - ".join(dated) if dated else listing(days)
    return dataclasses.replace(table, notes=(*table.notes, f"{counted} was counted in days."))


def _durations(cells: pd.Series) -> np.ndarray | None:
    texts = list(cells.cat.categories)
    if not texts or not all(map(_DURATION.fullmatch, texts)):
        return None
    return np.array([pd.Timedelta(text) / _DAY for text in texts])


def _check_subtracted(time: ast.expr, dated: list[str]) -> None:
    def is_date(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in dated

    differences = [node for node in ast.walk(time) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)]
    pairs = sum(is_date(node.left) and is_date(node.right) for node in differences)
    mentions = sum(map(is_date, ast.walk(time)))
    if mentions > 2 * pairs:
        raise InputError(
            f"The time {source(time)} uses the dates in {listing(dated)}, but it must be a length of time. Subtract "
            "one column of dates from another, as in Surv(exit - entry, status), with no other text among the dates."
        )


def _dates(columns: dict[str, pd.Series]) -> dict[str, np.ndarray]:
    """Each column's levels, in days. One column may show whether the other's day or month comes first."""
    texts = [text for cells in columns.values() for text in cells.cat.categories]
    readings = dates.readings(texts)
    if len(readings) != 1:
        problem = "the day cannot be told from the month" if readings else "the dates are written in different ways"
        raise InputError(f"In {listing(columns)}, {problem}: {listing(texts, 3)}. Write dates as 2019-03-31.")
    [reading] = readings
    days = {text: (date - reading[0]) / _DAY for text, date in zip(texts, reading, strict=True)}
    return {name: np.array([days[text] for text in cells.cat.categories]) for name, cells in columns.items()}


def tie_notes(times: np.ndarray, is_event: np.ndarray, name: str) -> tuple[str, ...]:
    """The model takes times as exact. Rounded ones hide who failed first, which is the evidence on hazard ratios."""
    distinct, events = np.unique(times[is_event], return_counts=True)
    at_risk = len(times) - np.searchsorted(np.sort(times), distinct)
    # With d_t events among n_t at risk, the tied share is sum_t d_t (d_t - 1) / n_t over sum_t d_t.
    tied = events @ ((events - 1) / at_risk)
    if tied <= _MOST_TIED * events.sum():
        return ()
    return (
        f"The times in {name!r} are coarse: {events.sum():,} events share {len(distinct):,} values. The model takes "
        "them as exact, which pulls hazard ratios towards 1. Use finer times, or give each person a row for each "
        "interval and fit a binary outcome with link='cloglog' and the interval as a factor.",
    )
