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
_CYCLES = {12: 1, 52: 1, 53: 1, 100: 10}  # a cycle's length, and the longest likely step over its end; choices
Label = int | str


class Periods(NamedTuple):
    name: str  # of the column
    labels: tuple[Label, ...]  # in time order
    lags: tuple[int, ...]  # steps before the latest
    codes: np.ndarray  # each row's position among the labels, or -1 if it is missing
    notes: tuple[str, ...] = ()


def looks_like_periods(labels: Iterable[object]) -> bool:
    """Whether these are years, dates, quarters and the like. Small whole numbers could be any codes."""
    texts = list(period_texts(pd.Series(list(labels), dtype=object)).cat.categories)
    try:
        return len(texts) > 1 and calendar.steps_of(texts, "") is not None
    except InputError:  # they can be read as periods in two ways
        return True


def period_texts(column: pd.Series) -> pd.Series:
    """A categorical of text, in which a date has no time of day if that is midnight."""
    levels = values.as_levels(column)
    texts = [re.sub(r"[ T]00:00:00(\.0+)?(Z|[+-]\d\d:\d\d)?$|(?<=\d{4})\.0$", "", t) for t in levels.cat.categories]
    codes, distinct = pd.factorize(np.array(texts, object))
    return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[levels.cat.codes], distinct), name=column.name)


def read_periods(column: pd.Series) -> Periods:
    cells = period_texts(column)
    if not (texts := list(cells.cat.categories)):
        raise InputError(f"The column of periods, {column.name!r}, is empty.")
    steps, first, codes = np.unique(_steps(texts, column), return_index=True, return_inverse=True)
    labels = _plain([texts[j] for j in first])
    return Periods(str(column.name), labels, tuple((steps[-1] - steps).tolist()), np.append(codes, -1)[cells.cat.codes])


def of_rows(whole: Periods, rows: np.ndarray, trials: np.ndarray | None = None) -> Periods:
    """The periods of the rows that are used."""
    name, (present, codes) = whole.name, np.unique(whole.codes[rows], return_inverse=True)
    labels, lags = tuple(whole.labels[j] for j in present), np.array(whole.lags)[present] - whole.lags[present[-1]]
    if len(labels) < 2:
        raise InputError(f"Column {name!r} holds the one period {labels[0]!r} in the rows used. Leave out period.")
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
    notes = []
    if before := [labels[j] for j in np.flatnonzero(np.diff(lags) < -1)]:
        notes.append(
            f"{name}: there are no rows for the period after {listing(before)}. Missing periods are treated as gaps "
            "in time."
        )
    if labels[-1] != whole.labels[-1]:
        notes.append(f"{name}: no row of {whole.labels[-1]!r} is complete, so the latest period is {labels[-1]!r}.")
    return Periods(name, labels, tuple(lags.tolist()), codes, tuple(notes))


def _plain(texts: Sequence[str]) -> tuple[Label, ...]:
    return tuple(map(int, texts) if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts) else texts)


def _steps(texts: Sequence[str], column: pd.Series) -> np.ndarray:
    """The calendar comes first, since categories are often ordered by their spelling."""
    name, stated = str(column.name), _stated_order(column)
    is_stated = set(texts) <= set(stated)
    try:
        steps = calendar.steps_of(texts, name)
    except InputError:
        if not is_stated:
            raise
        steps = None
    if steps is None:
        steps = np.array([stated.index(text) for text in texts]) if is_stated else _numbered(texts)
    if steps is None:
        raise InputError(
            f"Column {name!r}: the order in time of {listing(texts)} cannot be told. Write all periods in one way, "
            "with four digits for the year, "
            "such as 2019, 2019/20, 2019 Q1, 2019-03, 2019-03-31 or 1, 2, 3, or make the column an ordered category."
        )
    return steps


def _stated_order(column: pd.Series) -> list[str]:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return list(period_texts(pd.Series(column.cat.categories)).dropna()) if is_ordered else []


def _numbered(texts: Sequence[str]) -> np.ndarray | None:
    """Whole numbers, alone or after one word, as in 'wave 2'."""
    found = [match for text in texts if (match := re.fullmatch(r"([^\W\d]+[-. ]*)?(-?\d{1,15})", text))]
    is_alike = len(found) == len(texts) and len({(match[1] or "").casefold() for match in found}) == 1
    if not is_alike or re.fullmatch(r"\w ?- ?", found[0][1] or ""):  # T-3 may be before T-2, or after it
        return None
    numbers = np.array([int(match[2]) for match in found])
    if _may_wrap(np.sort(numbers)):
        return None
    return numbers if (steps := calendar.steps_of_serials(numbers)) is None else steps


def _may_wrap(rising: np.ndarray) -> bool:
    """Whether the numbers look like months, weeks or two-digit years that start again, as 51, 52, 1 and 98, 99, 00."""
    gap, first, last = np.diff(rising).max(initial=0), rising[0], rising[-1]
    cycles = {cycle: step for cycle, step in _CYCLES.items() if last <= cycle}
    return any(gap > cycle / 2 and 0 < first + cycle - last <= step for cycle, step in cycles.items())


def new_periods(column: pd.Series, labels: Sequence[Label]) -> np.ndarray:
    """Each new row's position among a fit's periods. It is len(labels) for a later period."""
    cells, known = period_texts(column), list(map(str, labels))
    if cells.isna().any():
        rows = listing(np.flatnonzero(cells.isna()) + 1)
        raise InputError(f"Column {column.name!r} is missing in data rows {rows}, which cannot be predicted.")
    places = {text: j for j, text in enumerate(known)}
    if others := [text for text in cells.cat.categories if text not in places]:
        steps = _steps([*known, *others], column).tolist()
        fitted = steps[: len(known)]
        for text, step in zip(others, steps[len(known) :], strict=True):
            if step < fitted[-1] and step not in fitted:
                raise InputError(
                    f"Column {column.name!r}: the fit has no rows from {text!r}, so that period's effect is unknown. "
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
    typed = _factors(terms, periods)
    if any((variable,) in terms.terms for variable in typed):
        return terms
    return parse_terms(f"{terms.text} + {source(terms.variables[typed[0]]) if typed else f'factor(`{name}`)'}")


def _factors(terms: Terms, periods: Periods) -> list[str]:
    """The variables that are the period as a factor: factor(year), or the bare column if it is text."""

    def is_factor(node: ast.expr) -> bool:
        match node:
            case ast.Call(ast.Name("C" | "ordered" | "as.ordered" | "as.character"), [ast.Name(name)], []):
                return name_key(name) == name_key(periods.name)
            case ast.Name(name):
                return name_key(name) == name_key(periods.name) and isinstance(periods.labels[0], str)
        return False

    return [variable for variable, node in terms.variables.items() if is_factor(node)]


def build_with_periods(
    terms: Terms, columns: Mapping[str, Vector], rows: np.ndarray, periods: Periods
) -> tuple[np.ndarray, np.ndarray, Recipe]:
    """As `build_terms`, with the latest period as the reference."""
    factors, order = _factors(terms, periods), [str(each) for each in (periods.labels[-1], *periods.labels[:-1])]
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
