"""SAS, SPSS and Stata store a date or a duration as a number, which only its display format tells from others."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError

_DAY = 86_400  # seconds


class _Format(NamedTuple):
    """Display formats whose numbers mean the same."""

    pattern: str  # of their names
    origin: str | None  # the date that 0 stands for, or None for a duration
    seconds: float  # in a unit


_SAS = [
    _Format(r"(datetime|dateampm|mdyampm|nldatm\w*|dt\w+|[be]8601d[tnz]|is8601d[tnz])[\d.]*", "1960-01-01", seconds=1),
    _Format(
        r"(date|(ddmmyy|mmddyy|yymmdd|mmyy|yymm|yyqr?)[bcdnps]?|monyy|yymon|year|w(ee|or)[kd]dat[ex]|julian|nldate\w*"
        r"|eurdf(dd|de|my)|[be]8601da|is8601da)[\d.]*",
        "1960-01-01",
        seconds=_DAY,
    ),
    _Format(r"(time|timeampm|hhmm|mmss|tod|[be]8601tm|is8601tm)[\d.]*", origin=None, seconds=1),
]
_SPSS = [
    _Format(r"([aejs]?date|datetime|ymdhms|moyr|qyr|wkyr)[\d.]*", "1582-10-14", seconds=1),
    _Format(r"[dm]?time[\d.]*", origin=None, seconds=1),
]
_STATA = [
    _Format(r"%-?t?d.*", "1960-01-01", seconds=_DAY),
    _Format(r"%-?tc.*", "1960-01-01", seconds=0.001),
]
_FORMATS = {"sas7bdat": _SAS, "xport": _SAS, "sav": _SPSS, "dta": _STATA}  # by kind of file
# How many a year has, and a label's form. Stata counts these from the start of 1960. Its years are plain numbers.
_STATA_PERIODS = {"m": (12, "{}-{:02}-01"), "q": (4, "{}Q{}"), "h": (2, "{}H{}"), "w": (52, "{}W{:02}")}
_MOST_WEEKS = 52_000
# The range of Python's dates
_EARLIEST = np.datetime64("0001-01-01")
_LATEST = np.datetime64("9999-12-31T23:59:59")


def as_displayed(numbers: pd.Series, display: str, kind: str) -> pd.Series:
    """The column as dates, durations or labels of periods, if its display format says so."""
    period = re.match(r"%-?t([mqhw])", display)
    if kind == "dta" and period:
        return _stata_periods(numbers, period[1])
    for pattern, origin, seconds in _FORMATS[kind]:
        if re.fullmatch(pattern, display.lower()):
            elapsed = (numbers.to_numpy() * seconds).round().clip(-1e15, 1e15).astype("timedelta64[s]")
            cells = elapsed if origin is None else _checked(np.datetime64(origin) + elapsed, numbers)
            return pd.Series(cells, numbers.index, name=numbers.name)
    return numbers


def _stata_periods(numbers: pd.Series, letter: str) -> pd.Series:
    per_year, form = _STATA_PERIODS[letter]

    def label(number: float) -> str:
        years, part = divmod(number, per_year)
        return form.format(1960 + int(years), int(part) + 1)

    labels = numbers.map(label, na_action="ignore")
    if letter == "w" and numbers.max() - numbers.min() < _MOST_WEEKS:
        # Stata's years all have 52 weeks, which no calendar's do, so the order is stated.
        gaps = np.diff(np.unique(numbers.dropna())).astype(int)
        step = max(np.gcd.reduce(gaps), 1)
        weeks = np.arange(numbers.min(), numbers.max() + 1, step)
        return labels.astype(pd.CategoricalDtype(list(map(label, weeks)), ordered=True))
    return labels


def _checked(dates: np.ndarray, numbers: pd.Series) -> np.ndarray:
    rows = np.flatnonzero((dates < _EARLIEST) | (dates > _LATEST))
    if len(rows):
        raise InputError(
            f"Column {numbers.name!r} holds dates, but data row {rows[0] + 1} has {numbers.iloc[rows[0]]:.0f}, "
            "which is no date. If it is a code for an unknown date, make it missing."
        )
    return dates
