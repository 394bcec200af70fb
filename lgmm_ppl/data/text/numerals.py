"""Numbers written as text: decimal commas, thousands separators, and when they cannot be told apart."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError

_SPACES = " \u00a0\u202f\u2009'\u2019"  # and the apostrophes that also separate thousands
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_COULD_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    """A number with this decimal mark, and perhaps this separator of thousands."""
    in_threes = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    in_lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}"  # as in India: 12,34,567
    whole = rf"(?:{in_threes}|{in_lakhs}|\d+)"
    return re.compile(rf"[+\-\u2212]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", "," + _SPACES),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACES),
}


def parse_numbers(texts: Sequence[str], name: str, table: Table) -> np.ndarray:
    """The value of each text, or NaN where it is no number."""
    plain = _as_plain(texts, table)
    if plain is not None:
        return plain
    if table.decimal:
        return _parse(texts, table.decimal)

    # Nobody has stated the decimal mark. Take the one that reads more cells, or else the one that other columns use.
    point = _parse(texts, ".")
    comma = _parse(texts, ",")
    if np.isnan(point).sum() != np.isnan(comma).sum():
        return min(point, comma, key=lambda values: np.isnan(values).sum())
    differ = ~np.isnan(point + comma) & (point != comma)
    if not differ.any():
        return point
    example = texts[int(np.argmax(differ))]
    marks = _marks_in_use(table)
    if not marks and "." in example and table.delimiter != ";":
        return point
    if len(marks) != 1:
        raise InputError(
            f"Column {name!r}: {example!r} could be {point[differ][0]:g} or {comma[differ][0]:g}. "
            "State the decimal mark with the decimal option, '.' or ','."
        )
    return point if marks == {"."} else comma


def _as_plain(texts: Sequence[str], table: Table) -> np.ndarray | None:
    """The quick way, for numbers as Python writes them. None if any is not, or if the points may group thousands."""
    if table.decimal == "," or "_" in "".join(texts):  # Python would read 1_000
        return None
    try:
        plain = np.array(texts, dtype=float)
    except ValueError:
        return None
    dotted = (text for text in texts if "." in text)
    if table.delimiter != "," and all(map(_COULD_BE_GROUPED.fullmatch, dotted)):
        return None
    return plain


def _parse(texts: Iterable[str], mark: str) -> np.ndarray:
    pattern = _PATTERNS[mark]
    to_plain = _TO_PLAIN[mark]

    def value(text: str) -> float:
        if pattern.fullmatch(text) or _INFINITE.fullmatch(text):
            return float(text.translate(to_plain))
        return np.nan

    return np.array([value(text) for text in texts])


def _marks_in_use(table: Table) -> set[str]:
    """Decimal marks shown by the columns in use that can be read only one way. A count of 4,363 is not 4.363."""
    marks = set()
    for name in filter(table.has, table.wanted):
        cells = {
            cell.strip()
            for cell in table.column(name).drop_duplicates().head(1000)
            if isinstance(cell, str) and re.search(r"\d", cell)
        }
        fitting = [mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, cells))]
        if name in table.counts and len(fitting) > 1 and not all(cell.endswith("000") for cell in cells):
            fitting = [mark for mark in fitting if not any(mark in cell for cell in cells)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks
