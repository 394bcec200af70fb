"""Labels of years, quarters, months, weeks and days, as places on a time line with equal steps."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.data.text import dates
from lgmm_ppl.errors import InputError, listing

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"  # 1800 to 2199, a choice: other numbers are codes
_GAP = r"[-_/.:, ]*"
_FINANCIAL = rf"(?:fy ?)?{_YEAR}(?:[-/]\d\d(?:\d\d)?)?"
_LONGEST_SPAN = 10  # years in a label such as 2015-19; a choice
# A choice. Three labels such as 2009-10, 2010-11 and 2011-12 are not months that happen to lie 13 apart.
_SPANS_THAT_DECIDE = 3
_SHORTEST_MONTH = 25  # days between the first working days of two months
_SERIAL_ORIGIN, _SERIALS = np.datetime64("1899-12-30"), range(25_569, 73_051)  # Excel's; 1970 to 2099, a choice

Reader = Callable[[Sequence[str]], np.ndarray | None]


def steps_of(labels: Sequence[str], name: str) -> np.ndarray | None:
    """Whole numbers that rise by 1 from a period to the next, or None if the labels are not of the calendar."""
    texts = [re.sub("[\u2010-\u2015]", "-", " ".join(label.casefold().split())) for label in labels]
    spans, months = _spans(texts), _months(texts)
    if spans is not None and months is not None and 1 < len(set(texts)) < _SPANS_THAT_DECIDE:
        raise InputError(
            f"Column {name!r}: {listing(labels)} could be months or financial years. Write years in full, as in "
            "2011/2012, or months by name, as in Dec 2011."
        )
    candidates = (spans, months, _years(texts), _quarters(texts), _halves(texts), _weeks(texts), _days(labels, name))
    return next((steps for steps in candidates if steps is not None), None)


def _matches(texts: Sequence[str], *patterns: str) -> list[re.Match[str]]:
    """Empty unless every text fits one of the patterns."""
    found = []
    for text in texts:
        if not (match := next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)):
            return []
        found.append(match)
    return found


def _years(texts: Sequence[str]) -> np.ndarray | None:
    found = _matches(texts, rf"(?:[fcas]?y|year)? ?{_YEAR}", r"[fc]y ?(?P<year>\d\d)")
    return np.array([dates.full_year(match["year"]) for match in found]) if found else None


def _spans(texts: Sequence[str]) -> np.ndarray | None:
    """Financial and school years, such as 2019/20, and longer spans of one length."""
    found = _matches(texts, rf"(?:[fas]y ?)?{_YEAR} ?[-/_]? ?(?P<end>\d\d|\d{{4}})", r"(?P<year>\d\d)/(?P<end>\d\d)")
    starts = np.array([dates.full_year(match["year"]) for match in found], int)
    lengths = {(int(match["end"]) - start) % 100 for match, start in zip(found, starts, strict=True)}
    if len(lengths) != 1 or not 1 <= min(lengths) <= _LONGEST_SPAN:
        return None
    return starts if lengths == {1} else starts // max(np.gcd.reduce(starts - starts.min()), 1)


def _parts_of_year(letter: str, count: int) -> Reader:
    def read(texts: Sequence[str]) -> np.ndarray | None:
        part = rf"(?:{letter}) ?(?P<part>[1-{count}])"
        found = _matches(texts, _FINANCIAL + _GAP + part, part + _GAP + _FINANCIAL)
        return np.array([int(match["year"]) * count + int(match["part"]) for match in found]) if found else None

    return read


_quarters, _halves = _parts_of_year("q|qtr|quarter", 4), _parts_of_year("h|s", 2)


def _months(texts: Sequence[str]) -> np.ndarray | None:
    number, name = r"(?P<month>0?[1-9]|1[0-2])", dates.MONTH_NAME
    found = _matches(
        texts,
        rf"{_YEAR}(?:[-/_ ]|-?m|\.?(?=\d\d$)){number}",  # 2019.1 is no month, since it could be a rounded 2019.10
        rf"{number}[-/.]{_YEAR}",
        _YEAR + _GAP + name,
        rf"{name}{_GAP}'?(?P<year>\d{{4}}|\d\d)",
    )
    months = [12 * dates.full_year(match["year"]) + dates.month_number(match["month"]) for match in found]
    return _from_months(np.array(months)) if found else None


def _from_months(months: np.ndarray) -> np.ndarray:
    """Years, halves and quarters are often named by one of their months."""
    return months // next(size for size in (12, 6, 3, 1) if not ((months - months[0]) % size).any())


def _weeks(texts: Sequence[str]) -> np.ndarray | None:
    found = _matches(texts, rf"{_YEAR}{_GAP}(?:w|wk|week) ?(?P<week>\d\d?)")
    try:
        mondays = [datetime.date.fromisocalendar(int(match["year"]), int(match["week"]), 1) for match in found]
    except ValueError:
        return None
    return np.array([monday.toordinal() // 7 for monday in mondays]) if found else None


def _days(labels: Sequence[str], name: str) -> np.ndarray | None:
    """The step is a year, half, quarter or month if the dates keep to one, and otherwise a number of days."""
    # pandas prints a week as its first and last days, and databases write 20190301.
    texts = [re.sub(rf"^{_YEAR}(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"/\d{4}-\d\d-\d\d$", "", text)) for text in labels]
    readings = [pd.DatetimeIndex(np.array(reading, "datetime64[s]")) for reading in dates.readings(texts)]
    if len(readings) > 1:  # 01/02/2020 and 01/03/2020 are the first days of months, and not two days in January
        readings = [days for days in readings if (days.day == 1).all()] or readings
    if not readings:
        return None
    if len(set(readings[0].time)) > 1:
        raise InputError(f"Column {name!r} holds times of day, such as {labels[0]!r}. Give each row's month or year.")
    first, *others = map(_from_days, readings)
    if any(np.ptp(first - other) for other in others):
        raise InputError(
            f"Column {name!r}: in {listing(labels, 3)} the day cannot be told from the month. "
            "Write dates as 2019-03-31."
        )
    return first


def steps_of_serials(numbers: np.ndarray) -> np.ndarray | None:
    """A spreadsheet that loses a date's format shows its count of days. Numbered periods are never a week apart."""
    gaps = np.diff(np.unique(numbers))
    if not len(gaps) or gaps.min() < 7 or numbers.min() not in _SERIALS or numbers.max() not in _SERIALS:
        return None
    return _from_days(pd.DatetimeIndex(_SERIAL_ORIGIN + numbers))


def _from_days(dated: pd.DatetimeIndex) -> np.ndarray:
    days, months = dated.to_numpy("datetime64[D]").astype(int), np.asarray(12 * dated.year + dated.month)
    gaps = np.diff(np.unique(days))
    if dated.day.nunique() == 1 or dated.is_month_end.all() or not len(gaps):
        return _from_months(months)
    step = np.gcd.reduce(gaps)
    is_monthly = len(set(months)) == len(set(days)) and gaps.min() >= _SHORTEST_MONTH
    return _from_months(months) if is_monthly and (gaps != step).any() else days // step
