"""Labels of periods as places on a time line. Labels with no reading, or with two, get no places."""

import datetime
import itertools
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
_SERIAL_ORIGIN = np.datetime64("1899-12-30")  # from which Excel counts days
_SERIALS = range(25_569, 73_051)  # 1970 to 2099, a choice
_CYCLES = {12: 2, 52: 3, 53: 3, 100: 10}  # a cycle's length, and the longest likely step over its end; choices
_MIDNIGHT = r"(?i)[ t:](0?0:00(:00(\.0+)?)?|12:00(:00(\.0+)?)? ?am) ?(z|(?![ap]m)[a-z]{3,4})? ?([+-]\d\d(:?\d\d)?)?$"

Reader = Callable[[Sequence[str]], np.ndarray | None]


class Ambiguous(ValueError):
    """The labels have two readings. The message shows them."""


def steps_of(labels: Sequence[str]) -> np.ndarray | None:
    """Whole numbers that rise with time, or None if the labels are not of the calendar."""
    texts = list(map(_plain, labels))
    spans = _spans(texts)
    months = _months(texts)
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
    word = words.pop()
    if re.fullmatch(r"\w ?- ?", word):
        raise Ambiguous(f"{listing(labels)} could count forwards or backwards")
    numbers = np.array([int(match["number"]) for match in found])
    rising = np.unique(numbers)
    if _may_wrap(rising, is_quarter=word.strip("-. ") in ("q", "qtr", "quarter")):
        raise Ambiguous(f"{listing(rising, 60)} could be numbers that start again")
    _check_no_carry(rising)
    as_dates = _serials(numbers)
    return numbers if as_dates is None else as_dates


def _may_wrap(rising: np.ndarray, is_quarter: bool) -> bool:
    """Whether the numbers would lie closer together around a cycle, as weeks 51, 52, 1 and years 98, 99, 00 do."""
    gap = np.diff(rising).max(initial=0)
    first = rising[0]
    last = rising[-1]
    if is_quarter and last <= 4:
        return bool(gap > first + 4 - last)
    over_ends = [(first + cycle - last, longest) for cycle, longest in _CYCLES.items() if last <= cycle]
    return any(0 < step <= longest and gap > 2 * step for step, longest in over_ends)


def _check_no_carry(rising: np.ndarray) -> None:
    """A year and its part can be written as one number, which then jumps at the new year, as 201952 to 202001 does."""
    if len(set(np.diff(rising))) < 2:
        return
    for before, after in itertools.pairwise(map(str, rising)):
        if _crosses_new_year(before, after):
            raise Ambiguous(f"{after} could come straight after {before}, or {int(after) - int(before):,} steps later")


def _crosses_new_year(before: str, after: str) -> bool:
    if all(re.fullmatch(rf"{_YEAR}\d{{1,3}}", text) for text in (before, after)) and before[:4] != after[:4]:
        return True
    # With years of two digits: from the last month or week to the first, or from the last half or quarter
    for pattern in (r"(\d\d)(?:12|5[23]) (\d\d)01", r"(\d\d)[24] (\d\d)1"):
        if years := re.fullmatch(pattern, f"{before} {after}"):
            return int(years[2]) == int(years[1]) + 1
    return False


def overlapping(labels: Sequence[str]) -> tuple[str, str] | None:
    """The first two spans of several years in a row that name a year in common, as 2015-17 and 2016-18 do."""
    texts = list(map(_plain, labels))
    if _spans(texts) is None and (_months(texts) is not None or dates.readings(labels)):
        return None
    ends = [_first_and_last_year(text) for text in texts]
    for j in range(len(texts) - 1):
        first, last = ends[j]
        following, _ = ends[j + 1]
        # 2015/16-2017/18 ends part of the way through 2018, so the next span may begin in that year.
        is_financial = len(re.findall(_YEAR, texts[j])) > 1 and "/" in texts[j]
        last_whole = last - 1 if is_financial else last
        if last - first > 1 and first < following <= last_whole:
            return labels[j], labels[j + 1]
    return None


def _first_and_last_year(text: str) -> tuple[int, int]:
    found = list(re.finditer(rf"{_YEAR}(?:(?: ?[-/_] ?| to )?(?P<end>\d\d)(?![-/]?\d\d?\b|\d))?", text))
    if not found:
        return 0, 0
    year = int(found[-1]["year"])
    end = found[-1]["end"]
    further = (int(end) - year) % 100 if end else 0
    if further > _LONGEST_SPAN:
        further = 0
    return int(found[0]["year"]), year + further


def _plain(label: str) -> str:
    return re.sub("[\u2010-\u2015]", "-", " ".join(label.casefold().split()))


def _matches(texts: Sequence[str], *patterns: str) -> list[re.Match[str]]:
    """Empty unless every text fits one of the patterns."""
    found = []
    for text in texts:
        attempts = (re.fullmatch(pattern, text) for pattern in patterns)
        match = next(filter(None, attempts), None)
        if match is None:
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
        if not found:
            return None
        return np.array([int(match["year"]) * count + int(match["part"]) for match in found])

    return read


_quarters = _parts_of_year("q|qtr|quarter", 4)
_halves = _parts_of_year("h|s", 2)


def _months(texts: Sequence[str]) -> np.ndarray | None:
    number = r"(?P<month>0?[1-9]|1[0-2])"
    name = dates.MONTH_NAME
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
    for first_day in (1, 0):  # Monday and Sunday, as remainders of a day's ordinal
        starts = _first_weeks(years, first_day)
        ends = _first_weeks(years + 1, first_day)
        if ((weeks > 0) & (starts + weeks <= ends)).all():
            return starts + weeks
    return None


def _first_weeks(years: np.ndarray, first_day: int) -> np.ndarray:
    """The place among all weeks of each year's week 1, which is the one that holds 4 January."""
    return np.array([(datetime.date(year, 1, 4).toordinal() - first_day) // 7 for year in years])


def _days(labels: Sequence[str]) -> np.ndarray | None:
    """In months if the dates keep to them, and otherwise in days."""
    texts = [_bare_date(label) for label in labels]
    readings = [
        pd.DatetimeIndex(np.array(each, "datetime64[s]")) for each in dates.readings(texts, short_year_first=True)
    ]
    if not readings:
        return None
    # 01/02/2020 and 01/03/2020 are the first days of months, and not two days in January.
    if monthly := [days for days in readings if (days.day == 1).all() or days.is_month_end.all()]:
        readings = monthly
    if regular := [days for days in readings if len(days) > 2 and _is_regular(days)]:
        readings = regular
    times = readings[0].time
    if len(set(times)) > 1:
        raise Ambiguous(f"{labels[times.argmax()]!r} and {labels[times.argmin()]!r} have different times of day")
    first, *others = (in_common_steps(_from_days(days)) for days in readings)
    if any((first != other).any() for other in others):
        raise Ambiguous(f"in {listing(labels, 3)}, the day cannot be told from the month or the year")
    return first


def _bare_date(label: str) -> str:
    text = re.sub(_MIDNIGHT, "", dates.without_zone(label))
    text = re.sub(r"/\d{4}-\d\d-\d\d$", "", text)  # pandas prints a week as its first and last days
    return re.sub(rf"^{_YEAR}(\d\d)(\d\d)$", r"\1-\2-\3", text)  # databases write 20190301


def _is_regular(days: pd.DatetimeIndex) -> bool:
    """Whether they fall on one day of the week, or are evenly spaced."""
    if days.day_of_week.nunique() == 1:
        return True
    gaps = np.diff(np.unique(_from_days(days)))
    return len(set(gaps)) == 1


def in_common_steps(steps: np.ndarray) -> np.ndarray:
    """From 0, in the greatest common divisor of the gaps, so that decades are one step apart."""
    elapsed = steps - steps.min()
    return elapsed // max(np.gcd.reduce(elapsed), 1)


def _serials(numbers: np.ndarray) -> np.ndarray | None:
    """A spreadsheet that loses a date's format shows its count of days. Numbered periods are never a week apart."""
    gaps = np.diff(np.unique(numbers))
    if not len(gaps) or gaps.min() < 7 or numbers.min() not in _SERIALS or numbers.max() not in _SERIALS:
        return None
    return _from_days(pd.DatetimeIndex(_SERIAL_ORIGIN + numbers))


def _from_days(dated: pd.DatetimeIndex) -> np.ndarray:
    """A count of months if the dates stand for months, and otherwise a count of days."""
    days = dated.to_numpy("datetime64[D]").astype(int)
    months = np.asarray(12 * dated.year + dated.month)
    gaps = np.diff(np.unique(days))
    if dated.day.nunique() == 1 or dated.is_month_end.all() or not len(gaps):
        return months
    is_monthly = len(set(months)) == len(set(days)) and gaps.min() >= _SHORTEST_MONTH
    if is_monthly and (gaps != np.gcd.reduce(gaps)).any():  # dates that are always 28 days apart are not months
        return months
    return days
