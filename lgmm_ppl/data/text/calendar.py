"""Labels of periods as places on a time line. Labels with no reading, or with two, get no places."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.data.text import dates
from lgmm_ppl.errors import listing

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"  # 1800 to 2199, a choice: other numbers are codes
_GAP = r"[-_/.:, ]*"
_FINANCIAL = rf"(?:fy ?)?{_YEAR}(?:[-/]\d\d(?:\d\d)?)?"
_LONGEST_SPAN = 10  # years in a label such as 2015-19; a choice
# A choice. Three labels such as 2009-10, 2010-11 and 2011-12 are not months that happen to lie 13 apart.
_SPANS_THAT_DECIDE = 3
_SHORTEST_MONTH = 25  # days between the first working days of two months
_SERIAL_ORIGIN, _SERIALS = np.datetime64("1899-12-30"), range(25_569, 73_051)  # Excel's; 1970 to 2099, a choice
_CYCLES = {12: 2, 52: 3, 53: 3, 100: 10}  # a cycle's length, and the longest likely step over its end; choices
_MIDNIGHT = r"(?i)[ t:](0?0:00(:00(\.0+)?)?|12:00(:00(\.0+)?)? ?am) ?(z|(?![ap]m)[a-z]{3,4})? ?([+-]\d\d(:?\d\d)?)?$"

Reader = Callable[[Sequence[str]], np.ndarray | None]


class Ambiguous(ValueError):
    """The labels have two readings. The message shows them."""


def steps_of(labels: Sequence[str]) -> np.ndarray | None:
    """Whole numbers that rise with time, or None if the labels are not of the calendar."""
    texts = list(map(_plain, labels))
    spans, months = _spans(texts), _months(texts)
    if spans is not None and months is not None and 1 < len(set(texts)) < _SPANS_THAT_DECIDE:
        raise Ambiguous(f"{listing(labels)} could be months or financial years")
    candidates = (spans, months, _years(texts), _quarters(texts), _halves(texts), _weeks(texts), _days(labels))
    return next((steps for steps in candidates if steps is not None), None)


def steps_of_numbers(labels: Sequence[str]) -> np.ndarray | None:
    """Of whole numbers, alone or after one word, as in 'wave 2'."""
    found = _matches(list(map(_plain, labels)), r"(?P<word>[^\W\d]+[-. ]*)?(?P<number>-?\d{1,15})")
    words = {match["word"] or "" for match in found}
    if len(words) != 1:
        return None
    if re.fullmatch(r"\w ?- ?", word := words.pop()):
        raise Ambiguous(f"{listing(labels)} could count forwards or backwards")
    numbers = np.array([int(match["number"]) for match in found])
    if _may_wrap(np.unique(numbers), is_quarter=word.strip("-. ") in ("q", "qtr", "quarter")):
        raise Ambiguous(f"{listing(np.unique(numbers), 60)} could be numbers that start again")
    _check_no_carry(np.unique(numbers))
    return numbers if (steps := _serials(numbers)) is None else steps


def _may_wrap(rising: np.ndarray, is_quarter: bool) -> bool:
    """Whether the numbers would lie closer together around a cycle, as weeks 51, 52, 1 and years 98, 99, 00 do."""
    gap, first, last = np.diff(rising).max(initial=0), rising[0], rising[-1]
    if is_quarter and last <= 4:
        return bool(gap > first + 4 - last)
    over_ends = [(first + cycle - last, longest) for cycle, longest in _CYCLES.items() if last <= cycle]
    return any(0 < step <= longest and gap > 2 * step for step, longest in over_ends)


def _check_no_carry(rising: np.ndarray) -> None:
    """A year and its part can be written as one number, which then jumps at the new year, as 201952 to 202001 does."""
    if len(set(np.diff(rising))) < 2:
        return
    for before, after in zip(map(str, rising), map(str, rising[1:]), strict=False):
        has_years = all(re.fullmatch(rf"{_YEAR}\d{{1,3}}", text) for text in (before, after))
        short = re.fullmatch(r"(\d\d)(?:12|5[23]) (\d\d)01|(\d\d)[24] (\d\d)1", f"{before} {after}")
        is_next = short and int(short[2] or short[4]) == int(short[1] or short[3]) + 1
        if (has_years and before[:4] != after[:4]) or is_next:
            raise Ambiguous(f"{after} could come straight after {before}, or {int(after) - int(before):,} steps later")


def overlapping(labels: Sequence[str]) -> tuple[str, str] | None:
    """The first two spans of several years in a row that name a year in common, as 2015-17 and 2016-18 do."""
    texts = list(map(_plain, labels))
    if _spans(texts) is None and (_months(texts) is not None or dates.readings(labels)):
        return None
    ends = [_first_and_last_year(text) for text in texts]
    for j, ((first, last), (following, _)) in enumerate(zip(ends, ends[1:], strict=False)):
        if last - first > 1 and first < following <= last - (len(re.findall(_YEAR, texts[j])) > 1 and "/" in texts[j]):
            return labels[j], labels[j + 1]
    return None


def _first_and_last_year(text: str) -> tuple[int, int]:
    found = list(re.finditer(rf"{_YEAR}(?:(?: ?[-/_] ?| to )?(?P<end>\d\d)(?![-/]?\d\d?\b|\d))?", text))
    if not found:
        return 0, 0
    year, end = int(found[-1]["year"]), found[-1]["end"]
    further = (int(end) - year) % 100 if end else 0
    return int(found[0]["year"]), year + (further if further <= _LONGEST_SPAN else 0)


def _plain(label: str) -> str:
    return re.sub("[\u2010-\u2015]", "-", " ".join(label.casefold().split()))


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
    if not found:
        return None
    years = np.array([dates.full_year(match["year"]) for match in found])
    _check_no_carry(np.unique(years))
    return years


def _spans(texts: Sequence[str]) -> np.ndarray | None:
    """Financial and school years, such as 2019/20, and longer spans of one length."""
    found = _matches(texts, rf"(?:[fas]y ?)?{_YEAR} ?[-/_]? ?(?P<end>\d\d|\d{{4}})", r"(?P<year>\d\d)/(?P<end>\d\d)")
    starts = np.array([dates.full_year(match["year"]) for match in found], int)
    lengths = {(int(match["end"]) - start) % 100 for match, start in zip(found, starts, strict=True)}
    if len(lengths) != 1 or not 1 <= min(lengths) <= _LONGEST_SPAN:
        return None
    return starts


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
    return np.array(months) if found else None


def _weeks(texts: Sequence[str]) -> np.ndarray | None:
    """ISO's weeks begin on Monday and the CDC's on Sunday. They differ only in which years have a week 53."""
    found = _matches(texts, rf"{_YEAR}{_GAP}(?:w|wk|week) ?(?P<week>\d\d?)")
    if not found:
        return None
    years, weeks = np.array([(int(match["year"]), int(match["week"])) for match in found]).T
    for first_day in (1, 0):  # as remainders of a day's ordinal. Week 1 is the one that holds 4 January
        starts, ends = (
            np.array([(datetime.date(year + later, 1, 4).toordinal() - first_day) // 7 for year in years])
            for later in (0, 1)
        )
        if ((weeks > 0) & (starts + weeks <= ends)).all():
            return starts + weeks
    return None


def _days(labels: Sequence[str]) -> np.ndarray | None:
    """In months if the dates keep to them, and otherwise in days."""
    # pandas prints a week as its first and last days, and databases write 20190301.
    texts = [re.sub(r"/\d{4}-\d\d-\d\d$", "", re.sub(_MIDNIGHT, "", text)) for text in labels]
    texts = [re.sub(rf"^{_YEAR}(\d\d)(\d\d)$", r"\1-\2-\3", text) for text in texts]
    readings = [pd.DatetimeIndex(np.array(each, "datetime64[s]")) for each in dates.readings(texts, True)]
    # 01/02/2020 and 01/03/2020 are the first days of months, and not two days in January.
    readings = [days for days in readings if (days.day == 1).all() or days.is_month_end.all()] or readings
    readings = [days for days in readings if len(days) > 2 and _is_regular(days)] or readings
    if not readings:
        return None
    if len(set(times := readings[0].time)) > 1:
        raise Ambiguous(f"{labels[times.argmax()]!r} and {labels[times.argmin()]!r} have different times of day")
    first, *others = (in_common_steps(_from_days(days)) for days in readings)
    if any((first != other).any() for other in others):
        raise Ambiguous(f"in {listing(labels, 3)}, the day cannot be told from the month or the year")
    return first


def _is_regular(days: pd.DatetimeIndex) -> bool:
    return days.dayofweek.nunique() == 1 or len(set(np.diff(np.unique(_from_days(days))))) == 1


def in_common_steps(steps: np.ndarray) -> np.ndarray:
    """From 0, in the greatest common divisor of the gaps, so that decades are one step apart."""
    return (steps - steps.min()) // max(np.gcd.reduce(steps - steps.min()), 1)


def _serials(numbers: np.ndarray) -> np.ndarray | None:
    """A spreadsheet that loses a date's format shows its count of days. Numbered periods are never a week apart."""
    gaps = np.diff(np.unique(numbers))
    if not len(gaps) or gaps.min() < 7 or numbers.min() not in _SERIALS or numbers.max() not in _SERIALS:
        return None
    return _from_days(pd.DatetimeIndex(_SERIAL_ORIGIN + numbers))


def _from_days(dated: pd.DatetimeIndex) -> np.ndarray:
    days, months = dated.to_numpy("datetime64[D]").astype(int), np.asarray(12 * dated.year + dated.month)
    gaps = np.diff(np.unique(days))
    if dated.day.nunique() == 1 or dated.is_month_end.all() or not len(gaps):
        return months
    is_monthly = len(set(months)) == len(set(days)) and gaps.min() >= _SHORTEST_MONTH
    return months if is_monthly and (gaps != np.gcd.reduce(gaps)).any() else days
