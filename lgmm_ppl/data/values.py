"""One column's cells as numbers, factor levels or centre labels. Missing cells become NaN."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from lgmm_ppl.data.table import Table
from lgmm_ppl.data.text import dates
from lgmm_ppl.data.text.numerals import parse_numbers
from lgmm_ppl.errors import InputError, listing

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n", "."}
# Among numbers these mean "missing" too; in a factor they can be real levels.
_MISSING_AMONG_NUMBERS = {"none", "missing", "-", "--", "\u2013", "\u2014", "?"}
_MISSING_AMONG_NUMBERS |= {"not available", "unavailable", "not reported", "not recorded", "no data"}
_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_TRUTH = {"true": 1.0, "false": 0.0}
_DECORATED_NUMBER = re.compile(r"\W*\d[\d.,/:\-\sT]*\W*|[\d.,]+ ?[^\W\d]{1,6}(/\w+)?")
_CENSORED = re.compile(r"[<>\u2264\u2265]=? ?[\d.,]+")
# The marks that statistical offices print for a small count.
_SUPPRESSED = re.compile(
    rf"{_CENSORED.pattern}|\d+ ?(-|\u2013|to) ?\d+|[*~^#:\u2020]+|\.\.+|\[?(c|s|x|low|supp|ds|np|lne)\]?"
    r"|.*(suppress|redact|mask|confidential|too (few|small)|(less|fewer) than|under \d).*",
    re.IGNORECASE,
)
SUPPRESSION_ADVICE = (
    "Leaving out small counts drops the lowest results, which biases the mean and hides variation. Get the exact "
    "counts, or fit twice, with the least and the most that each could be, and see whether the conclusion holds."
)
_DATE_ADVICE = "Convert the column to a number, such as the year or a number of days."
_MOST_NUMERIC_LEVELS = 12


def as_text(value: object) -> str:
    """A cell as typed. Whole floats lose their '.0', which they only gained from a missing neighbour."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return unicodedata.normalize("NFC", text).strip().strip("\0\u200b\ufeff").strip()


def means_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def are_plain_integers(texts: Iterable[str]) -> bool:
    """Whether all would fit 64 bits and print exactly as typed, which 007 and +1 would not."""
    return all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts)


def as_labels(column: pd.Series) -> pd.Series:
    """Text as typed. Only an empty cell is missing: 'NA' can be a centre's code."""
    codes, distinct = pd.factorize(column)
    # The last None is for the code -1 of a missing cell.
    texts = np.array([*(as_text(value) or None for value in distinct), None], dtype=object)
    plain = [None if text is None else with_plain_spaces(text) for text in texts]
    places, keys = pd.factorize(np.array(plain, dtype=object))
    spellings = keys
    if set(keys) - set(texts):  # a label that was never typed with plain spaces keeps a spelling that was typed
        is_present = places >= 0
        spellings = pd.Series(texts[is_present]).groupby(places[is_present]).min()
    return pd.Series(pd.Categorical.from_codes(places[codes], list(spellings)), name=column.name)


def with_plain_spaces(text: str) -> str:
    """Nobody can see a no-break space, so it never makes another label."""
    return _SPACE.sub(" ", text)


def as_levels(column: pd.Series) -> pd.Series:
    """A categorical of text. A categorical column keeps its order, and so its reference level."""
    codes, distinct = pd.factorize(column)
    texts = [as_text(value) for value in distinct]
    present = {text for text in texts if not means_missing(text)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        stated = dict.fromkeys(map(as_text, column.cat.categories))
        levels = [level for level in stated if level in present]
    else:
        levels = sorted(present)
    place_of = {level: i for i, level in enumerate(levels)}
    places = [place_of.get(text, -1) for text in texts]
    recoded = np.array([*places, -1])[codes]  # a missing cell keeps the code -1
    return pd.Series(pd.Categorical.from_codes(recoded, levels), name=column.name)


def as_numbers(column: pd.Series, table: Table) -> pd.Series:
    """A column with value labels gives its codes."""
    if column.name in table.codes:
        return pd.Series(table.codes[str(column.name)], name=column.name)
    numbers, strays = read_numbers(column, table)
    if strays.any():
        texts = [as_text(cell) for cell in column[strays].unique()]
        raise _stray_error(column, strays, _advice(texts))
    return numbers


def _advice(strays: list[str]) -> str:
    if dates.readings(strays):
        return f"They are dates. {_DATE_ADVICE}"
    if any(map(_SUPPRESSED.fullmatch, strays)):
        return (
            f"They look like suppressed values. {SUPPRESSION_ADVICE} To drop those rows even so, name the marks: "
            f"missing={strays[:5]}, or --missing."
        )
    if all(map(_DECORATED_NUMBER.fullmatch, strays)):
        return "Write them as plain numbers, all in one unit, without signs or footnote marks."
    return "Correct them. Leave a cell empty only if its value is unknown, and not if it was withheld for being small."


def as_covariate(column: pd.Series, table: Table, declared_factor: bool) -> pd.Series:
    """Numbers if every cell is one, levels if the cells are words, and an error for anything between."""
    if isinstance(column.dtype, pd.CategoricalDtype) and "mixed" not in column.cat.categories.inferred_type:
        return as_levels(column)
    numbers, strays = read_numbers(column, table, dates_allowed=declared_factor)
    if not strays.any():
        if declared_factor and column.dtype.kind == "O":
            levels = as_levels(column)
            if levels.nunique() > numbers.nunique():  # such as the codes 007 and 7
                return levels
        return numbers
    levels = as_levels(column)
    if declared_factor:
        return levels
    advice = f"Correct them, or write factor({column.name}) if the column is categorical."
    counted = numbers.count()
    is_censored = counted > 0 and any(map(_CENSORED.fullmatch, levels.cat.categories))
    is_mostly_numbers = counted > strays.sum()
    has_many_values = numbers.nunique() > _MOST_NUMERIC_LEVELS
    has_few_strays = strays.sum() < 0.1 * counted
    if is_censored or (is_mostly_numbers and (has_many_values or has_few_strays)):
        raise _stray_error(column, strays, advice)
    decorated = [level for level in levels.cat.categories if _DECORATED_NUMBER.fullmatch(level)]
    if len(decorated) > _MOST_NUMERIC_LEVELS:
        raise _stray_error(column, strays, f"Dates, currencies and values with units must be plain numbers. {advice}")
    return levels


def read_numbers(column: pd.Series, table: Table, dates_allowed: bool = False) -> tuple[pd.Series, np.ndarray]:
    """The numbers, and a mask of the cells that are neither numbers nor missing."""
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name), np.zeros(len(column), bool)
    codes, distinct = pd.factorize(column.astype(object))
    cells = distinct.to_numpy(object)
    if not dates_allowed and any(isinstance(cell, datetime.date | datetime.timedelta) for cell in cells[:100]):
        raise InputError(f"Column {column.name!r} holds dates or times. {_DATE_ADVICE}")
    values = np.full(len(cells), np.nan)
    absent = np.zeros(len(cells), bool)
    written = {}
    for i, cell in enumerate(cells):
        if not isinstance(cell, str) and isinstance(cell, Real | np.bool_):
            values[i] = float(cell)
            continue
        text = as_text(cell).casefold()
        if text in _MISSING or text in _MISSING_AMONG_NUMBERS:
            absent[i] = True
        elif text in _TRUTH:
            values[i] = _TRUTH[text]
        else:
            written[i] = text
    values[list(written)] = parse_numbers(list(written.values()), str(column.name), table)
    # What is appended is for the code -1 of a missing cell.
    strays = np.append(np.isnan(values) & ~absent, False)[codes]
    return pd.Series(np.append(values, np.nan)[codes], name=column.name), strays


def check_finite(values: np.ndarray, what: str, rows: np.ndarray) -> None:
    """`rows` gives each value's position in the user's table."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"{what} is infinite or undefined in {bad.sum():,} rows (data rows {listing(rows[bad] + 1)}). "
            "Correct or remove them."
        )


def _stray_error(column: pd.Series, strays: np.ndarray, advice: str) -> InputError:
    return InputError(
        f"Column {column.name!r} has {strays.sum():,} entries that are not numbers: "
        f"{listing(map(as_text, column[strays].unique()))} (first in data row {np.argmax(strays) + 1}). {advice}"
    )


def mixed_note(name: str, levels: Sequence[str]) -> list[str]:
    """For text that became a factor although most of its levels are numbers."""
    words = [level for level in levels if not re.search(r"\d", level)]
    numerals = [level for level in levels if re.fullmatch(r"[-+]?[\d.,]+", level)]
    if not words or len(numerals) < max(2, len(words)):
        return []
    return [
        f"Column {name!r} was taken as a factor, because it holds {listing(words)} among its numbers. If that means "
        f"missing, empty those cells. If it is a level, write factor({name})."
    ]


def holds_truths(column: pd.Series) -> bool:
    """Whether the cells are true and false, and not the numbers 1 and 0."""
    if column.dtype.kind in "biuf":
        return column.dtype.kind == "b"
    texts = {as_text(cell).casefold() for cell in column.dropna().unique()}
    return bool(texts & set(_TRUTH)) and texts <= {*_TRUTH, *_MISSING, *_MISSING_AMONG_NUMBERS}
