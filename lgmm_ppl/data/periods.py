"""The column of periods: their order in time, and their fixed effects."""

import ast
import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.grammar import source
from lgmm_ppl.data.formula.parser import Terms, parse_terms
from lgmm_ppl.data.formula.terms import Recipe, build_terms
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.table import name_key
from lgmm_ppl.data.text import calendar
from lgmm_ppl.errors import InputError, listing

MAX_STEPS = 240  # twenty years of months; a choice
_MOST_LABELS_TRIED = 300  # in the search for the label that spoils a column
_REMEDY = "list the labels from the earliest to the latest in period_order (--period-order)"
# A time of midnight after a date, or the .0 that a year gains as a float
_IDLE_ENDING = re.compile(r"[ T]00:00:00(\.0+)?(Z|[+-]\d\d:\d\d)?$|(?<=\d{4})\.0$")
Label = int | str


class Periods(NamedTuple):
    """A column of periods, put in order."""

    name: str  # of the column
    labels: tuple[Label, ...]  # in time order
    lags: tuple[int, ...]  # steps before the latest
    codes: np.ndarray  # each row's position among the labels, or -1 if it is missing
    notes: tuple[str, ...] = ()
    order: tuple[str, ...] = ()  # as the user stated it, with any periods that have no rows


def looks_like_periods(labels: Iterable[object]) -> bool:
    """Whether these are years, dates, quarters and the like. Small whole numbers could be any codes."""
    texts = list(period_texts(pd.Series(list(labels), dtype=object)).cat.categories)
    try:
        return len(texts) > 1 and calendar.steps_of(texts) is not None
    except calendar.Ambiguous:
        return True


def period_texts(column: pd.Series) -> pd.Series:
    """A categorical of text, in which a date has no time of day if that is midnight."""
    levels = values.as_levels(column)
    texts = [_IDLE_ENDING.sub("", text) for text in levels.cat.categories]
    codes, distinct = pd.factorize(np.array(texts, object))
    by_row = np.append(codes, -1)[levels.cat.codes]  # a missing cell keeps the code -1
    return pd.Series(pd.Categorical.from_codes(by_row, distinct), name=column.name)


def checked_order(period_order: Iterable[object] | None, period: str | None) -> tuple[str, ...]:
    if period_order is None:
        return ()
    if period is None:
        raise InputError("period_order needs period, the column whose labels it puts in order.")
    if isinstance(period_order, str | set | frozenset) or not isinstance(period_order, Iterable):
        raise InputError(f"period_order must be a list of labels, the earliest first, not {period_order!r}.")
    texts = period_texts(pd.Series(list(period_order), dtype=object))
    if len(texts) < 2 or texts.isna().any():
        raise InputError("period_order must list at least two labels, and none that is empty or missing.")
    twice = texts[texts.duplicated()]
    if len(twice):
        raise InputError(f"period_order lists {listing(twice.unique())} more than once.")
    return tuple(texts)


def read_periods(column: pd.Series, order: Sequence[str] = (), has_codes: bool = False) -> Periods:
    """An order that the user stated wins: as `order`, as an ordered category, or by the codes behind value labels."""
    name = str(column.name)
    cells = period_texts(column)
    texts = list(cells.cat.categories)
    if not texts:
        raise InputError(f"The column of periods, {name!r}, is empty.")
    order = tuple(order or _categories(column, has_codes))
    steps, first, codes = np.unique(_steps(texts, order, name), return_index=True, return_inverse=True)
    labels = _as_labels([texts[j] for j in first])
    return Periods(
        name=name,
        labels=labels,
        lags=tuple((steps[-1] - steps).tolist()),
        codes=np.append(codes, -1)[cells.cat.codes],
        notes=_against_calendar(list(map(str, labels)), name) if order else (),
        order=order,
    )


def _against_calendar(texts: Sequence[str], name: str) -> tuple[str, ...]:
    """Categories are often ordered by their spelling, without a thought of time."""
    try:
        steps = calendar.steps_of(texts)
    except calendar.Ambiguous:
        return ()
    if steps is None:
        return ()
    backwards = np.flatnonzero(np.diff(steps) < 0)
    if not len(backwards):
        return ()
    j = int(backwards[0])
    return (
        f"{name}: the order that was stated puts {texts[j]!r} before {texts[j + 1]!r}, although "
        f"the calendar does not. That order was used, so the latest period is {texts[-1]!r}.",
    )


def of_rows(whole: Periods, rows: np.ndarray, trials: np.ndarray | None = None) -> Periods:
    """The periods of the rows that are used."""
    name = whole.name
    present, codes = np.unique(whole.codes[rows], return_inverse=True)
    labels = tuple(whole.labels[j] for j in present)
    lags = np.array(whole.lags)[present] - whole.lags[present[-1]]
    if len(labels) < 2:
        raise InputError(f"Column {name!r} holds the one period {labels[0]!r} in the rows used. Leave out period.")
    if not whole.order:
        lags = calendar.in_common_steps(lags)
    if lags[0] >= MAX_STEPS:
        raise InputError(
            f"Column {name!r} runs over {lags[0] + 1:,} steps, from {labels[0]!r} to {labels[-1]!r}, and the limit is "
            f"{MAX_STEPS}. Use longer periods, such as quarters or years, or leave out the earliest."
        )
    if trials is not None:
        empty = [labels[j] for j in np.flatnonzero(np.bincount(codes, trials) == 0)]
        if empty:
            raise InputError(
                f"Column {name!r}: every row of {listing(empty)} has 0 trials, so that period's level cannot be "
                "estimated. Remove those rows."
            )

    notes = list(whole.notes)
    if pair := calendar.overlapping(list(map(str, labels))):
        notes.append(
            f"{name}: the periods {pair[0]!r} and {pair[1]!r} seem to overlap. If they do, the same cases are counted "
            "in several periods, so chance looks like a lasting difference, and intervals are too narrow. Keep only "
            "periods that do not overlap."
        )
    if before := [labels[j] for j in np.flatnonzero(np.diff(lags) < -1)]:
        notes.append(
            f"{name}: there are no rows for the period after {listing(before)}. Missing periods are treated as gaps "
            "in time."
        )
    if labels[-1] != whole.labels[-1]:
        notes.append(f"{name}: no row of {whole.labels[-1]!r} is complete, so the latest period is {labels[-1]!r}.")
    return Periods(
        name=name, labels=labels, lags=tuple(lags.tolist()), codes=codes, notes=tuple(notes), order=whole.order
    )


def _as_labels(texts: Sequence[str]) -> tuple[Label, ...]:
    if values.are_plain_integers(texts):
        return tuple(map(int, texts))
    return tuple(texts)


def _categories(column: pd.Series, has_codes: bool = False) -> list[str]:
    """The labels in the order that the column itself states, if it does."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and (column.cat.ordered or has_codes)
    if not is_ordered:
        return []
    texts = period_texts(pd.Series(column.cat.categories))
    return list(dict.fromkeys(texts.dropna()))


def _steps(texts: Sequence[str], order: Sequence[str], name: str) -> np.ndarray:
    """Each label's place in time: in the stated order if there is one, and otherwise as the labels read."""
    if not order:
        return _read(texts, name)
    if absent := [text for text in texts if text not in order]:
        raise InputError(f"Column {name!r} holds {listing(absent)}, which period_order does not list.")
    return np.array([order.index(text) for text in texts])


def _read(texts: Sequence[str], name: str) -> np.ndarray:
    try:
        steps = only_reading(texts)
    except calendar.Ambiguous as error:
        raise InputError(
            f"Column {name!r}: the order in time cannot be told, because {error}. To state it, {_REMEDY}."
        ) from None
    if steps is not None:
        return steps
    # Find how most labels are written, from about ten of them, so as to name the others.
    tried = texts[:: 1 + len(texts) // 10]
    usual = max((_like(text, texts) for text in tried), key=len)
    others = [text for text in texts if text not in usual] or texts
    beside = f" beside {listing(usual, 2)}" if 0 < len(usual) < len(texts) else ""
    raise InputError(
        f"Column {name!r}: the order in time of {listing(others)} cannot be told{beside}. Correct any wrong label, "
        f"leave out its rows with subset (--subset), or {_REMEDY}."
    )


def only_reading(texts: Sequence[str]) -> np.ndarray | None:
    """Whole numbers that rise with time, or None if the labels are not of periods."""
    steps = calendar.steps_of(texts)
    return calendar.steps_of_numbers(texts) if steps is None else steps


def _like(text: str, texts: Sequence[str]) -> list[str]:
    """The labels that are written in the same way as this one, if that is a way to write periods."""

    def is_like(other: str) -> bool:
        try:
            return only_reading([text, other]) is not None
        except calendar.Ambiguous:
            return True

    return list(filter(is_like, texts[:_MOST_LABELS_TRIED]))


def new_periods(column: pd.Series, labels: Sequence[Label], order: Sequence[str]) -> np.ndarray:
    """Each new row's position among a fit's periods. It is len(labels) for a later period."""
    name = str(column.name)
    cells = period_texts(column)
    known = list(map(str, labels))
    if cells.isna().any():
        rows = listing(np.flatnonzero(cells.isna()) + 1)
        raise InputError(f"Column {name!r} is missing in data rows {rows}, which cannot be predicted.")
    places = {text: j for j, text in enumerate(known)}
    if others := [text for text in cells.cat.categories if text not in places]:
        texts = [*known, *others]
        order = next((stated for stated in (order, _categories(column)) if set(texts) <= set(stated)), ())
        steps = _steps(texts, order, name).tolist()
        fitted = steps[: len(known)]
        if fitted != sorted(fitted):
            raise InputError(
                f"Column {name!r}: {listing(others)} has no place in the fit's order. Fit again, and {_REMEDY}."
            )
        for text, step in zip(others, steps[len(known) :], strict=True):
            if step < fitted[-1] and step not in fitted:
                raise InputError(
                    f"Column {name!r}: the fit has no rows from {text!r}, so that period's effect is unknown. "
                    f"Predict for one of its periods, from {labels[0]!r} to {labels[-1]!r}, or for a later one."
                )
            places[text] = fitted.index(step) if step in fitted else len(known)
    return np.array([places[text] for text in cells.cat.categories])[cells.cat.codes]


def period_column(labels: Sequence[Label], codes: np.ndarray) -> pd.Series:
    """The column as formulas see it: whole numbers, or an ordered factor."""
    column = pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))
    return column.astype(float) if isinstance(labels[0], int) else column


def with_period_term(terms: Terms, name: str, periods: Periods) -> Terms:
    """The terms with the period as a factor, unless they have it already."""
    typed = period_factors(terms, periods.name, periods.labels)
    if any((variable,) in terms.terms for variable in typed):
        return terms
    term = source(terms.variables[typed[0]]) if typed else f"factor(`{name}`)"
    return parse_terms(f"{terms.text} + {term}")


def period_factors(terms: Terms, period: str, labels: Sequence[Label]) -> list[str]:
    """The variables that are the period as a factor: factor(year), or the bare column if it is text."""

    def is_factor(node: ast.expr) -> bool:
        match node:
            case ast.Call(ast.Name("C" | "ordered" | "as.ordered" | "as.character"), [ast.Name(name)], []):
                return name_key(name) == name_key(period)
            case ast.Name(name):
                return name_key(name) == name_key(period) and isinstance(labels[0], str)
        return False

    return [variable for variable, node in terms.variables.items() if is_factor(node)]


def build_with_periods(
    terms: Terms, columns: Mapping[str, Vector], rows: np.ndarray, periods: Periods
) -> tuple[np.ndarray, np.ndarray, Recipe]:
    """As `build_terms`, with the latest period as the reference."""
    factors = period_factors(terms, periods.name, periods.labels)
    order = [str(each) for each in (periods.labels[-1], *periods.labels[:-1])]
    matrix, offset, recipe = build_terms(terms, columns, rows, stated_levels=dict.fromkeys(factors, order))
    renamed = {f"{factor}[T.{period}]": f"factor({periods.name}){period}" for factor in factors for period in order}
    example = np.zeros(len(order), int)  # one row of each period
    example[periods.codes] = np.arange(len(rows))
    for term, column in zip(recipe.names, matrix.T, strict=True):
        if term in renamed:
            continue
        if np.ptp(column) > 0 and np.allclose(column, column[example][periods.codes], rtol=1e-12, atol=0):
            raise InputError(
                f"The term {term!r} depends on the period alone, so it is collinear with the effect that "
                f"period={periods.name!r} gives each period. Remove it from the formula."
            )
    names = tuple(renamed.get(term, term) for term in recipe.names)
    return matrix, offset, dataclasses.replace(recipe, names=names)
