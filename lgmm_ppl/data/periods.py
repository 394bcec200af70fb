"""The column of periods: their order in time, and their fixed effects."""

import ast
import contextlib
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
Label = int | str


class Periods(NamedTuple):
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
    texts = [re.sub(r"[ T]00:00:00(\.0+)?(Z|[+-]\d\d:\d\d)?$|(?<=\d{4})\.0$", "", t) for t in levels.cat.categories]
    codes, distinct = pd.factorize(np.array(texts, object))
    return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[levels.cat.codes], distinct), name=column.name)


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
    if len(twice := texts[texts.duplicated()]):
        raise InputError(f"period_order lists {listing(twice.unique())} more than once.")
    return tuple(texts)


def read_periods(column: pd.Series, order: Sequence[str] = (), has_codes: bool = False) -> Periods:
    """An order that the user stated wins: as `order`, as an ordered category, or by the codes behind value labels."""
    name, cells = str(column.name), period_texts(column)
    if not (texts := list(cells.cat.categories)):
        raise InputError(f"The column of periods, {name!r}, is empty.")
    order = tuple(order or _categories(column, has_codes))
    places = _places(texts, order, name) if order else _read(texts, name)
    steps, first, codes = np.unique(places, return_index=True, return_inverse=True)
    labels, lags = _plain([texts[j] for j in first]), tuple((steps[-1] - steps).tolist())
    notes = _against_calendar(list(map(str, labels)), name) if order else ()
    return Periods(name, labels, lags, np.append(codes, -1)[cells.cat.codes], notes, order)


def _against_calendar(texts: Sequence[str], name: str) -> tuple[str, ...]:
    """Categories are often ordered by their spelling, without a thought of time."""
    with contextlib.suppress(calendar.Ambiguous):
        if (steps := calendar.steps_of(texts)) is not None and len(back := np.flatnonzero(np.diff(steps) < 0)):
            return (
                f"{name}: the order that was stated puts {texts[back[0]]!r} before {texts[back[0] + 1]!r}, although "
                f"the calendar does not. That order was used, so the latest period is {texts[-1]!r}.",
            )
    return ()


def of_rows(whole: Periods, rows: np.ndarray, trials: np.ndarray | None = None) -> Periods:
    """The periods of the rows that are used."""
    name, (present, codes) = whole.name, np.unique(whole.codes[rows], return_inverse=True)
    labels, lags = tuple(whole.labels[j] for j in present), np.array(whole.lags)[present] - whole.lags[present[-1]]
    if len(labels) < 2:
        raise InputError(f"Column {name!r} holds the one period {labels[0]!r} in the rows used. Leave out period.")
    lags = lags if whole.order else calendar.in_common_steps(lags)
    if lags[0] >= MAX_STEPS:
        raise InputError(
            f"Column {name!r} runs over {lags[0] + 1:,} steps, from {labels[0]!r} to {labels[-1]!r}, and the limit is "
            f"{MAX_STEPS}. Use longer periods, such as quarters or years, or leave out the earliest."
        )
    if trials is not None and (empty := [labels[j] for j in np.flatnonzero(np.bincount(codes, trials) == 0)]):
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
    return Periods(name, labels, tuple(lags.tolist()), codes, tuple(notes), whole.order)


def _plain(texts: Sequence[str]) -> tuple[Label, ...]:
    return tuple(map(int, texts) if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts) else texts)


def _categories(column: pd.Series, has_codes: bool = False) -> list[str]:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and (column.cat.ordered or has_codes)
    return list(dict.fromkeys(period_texts(pd.Series(column.cat.categories)).dropna())) if is_ordered else []


def _places(texts: Sequence[str], order: Sequence[str], name: str) -> np.ndarray:
    if absent := [text for text in texts if text not in order]:
        raise InputError(f"Column {name!r} holds {listing(absent)}, which period_order does not list.")
    return np.array([order.index(text) for text in texts])


def _read(texts: Sequence[str], name: str) -> np.ndarray:
    try:
        steps = _only_reading(texts)
    except calendar.Ambiguous as error:
        raise InputError(
            f"Column {name!r}: the order in time cannot be told, because {error}. To state it, {_REMEDY}."
        ) from None
    if steps is not None:
        return steps
    usual = max((_like(text, texts) for text in texts[:: 1 + len(texts) // 10]), key=len)
    others = [text for text in texts if text not in usual] or texts
    beside = f" beside {listing(usual, 2)}" if 0 < len(usual) < len(texts) else ""
    raise InputError(
        f"Column {name!r}: the order in time of {listing(others)} cannot be told{beside}. Correct any wrong label, "
        f"leave out its rows with subset (--subset), or {_REMEDY}."
    )


def _only_reading(texts: Sequence[str]) -> np.ndarray | None:
    return steps if (steps := calendar.steps_of(texts)) is not None else calendar.steps_of_numbers(texts)


def _like(text: str, texts: Sequence[str]) -> list[str]:
    """The labels that are written in the same way as this one, if that is a way to write periods."""

    def is_like(other: str) -> bool:
        try:
            return _only_reading([text, other]) is not None
        except calendar.Ambiguous:
            return True

    return list(filter(is_like, texts[:_MOST_LABELS_TRIED]))


def new_periods(column: pd.Series, labels: Sequence[Label], order: Sequence[str]) -> np.ndarray:
    """Each new row's position among a fit's periods. It is len(labels) for a later period."""
    name, cells, known = str(column.name), period_texts(column), list(map(str, labels))
    if cells.isna().any():
        rows = listing(np.flatnonzero(cells.isna()) + 1)
        raise InputError(f"Column {name!r} is missing in data rows {rows}, which cannot be predicted.")
    places = {text: j for j, text in enumerate(known)}
    if others := [text for text in cells.cat.categories if text not in places]:
        texts = [*known, *others]
        order = next((stated for stated in (order, _categories(column)) if set(texts) <= set(stated)), ())
        steps = (_places(texts, order, name) if order else _read(texts, name)).tolist()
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
    return parse_terms(f"{terms.text} + {source(terms.variables[typed[0]]) if typed else f'factor(`{name}`)'}")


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
    factors, order = (
        period_factors(terms, periods.name, periods.labels),
        [str(each) for each in (periods.labels[-1], *periods.labels[:-1])],
    )
    matrix, offset, recipe = build_terms(terms, columns, rows, stated_levels=dict.fromkeys(factors, order))
    renamed = {f"{factor}[T.{period}]": f"factor({periods.name}){period}" for factor in factors for period in order}
    example = np.zeros(len(order), int)
    example[periods.codes] = np.arange(len(rows))
    for term, column in zip(recipe.names, matrix.T, strict=True):
        if term not in renamed and np.ptp(column) > 0 and np.allclose(column, column[example][periods.codes], 1e-12, 0):
            raise InputError(
                f"The term {term!r} depends on the period alone, so it is collinear with the effect that "
                f"period={periods.name!r} gives each period. Remove it from the formula."
            )
    return matrix, offset, dataclasses.replace(recipe, names=tuple(renamed.get(term, term) for term in recipe.names))
