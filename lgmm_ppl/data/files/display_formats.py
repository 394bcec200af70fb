"""SAS, SPSS and Stata store a date or a duration as a number, which only its display format tells from others."""

import re

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError

_DAY = 86_400  # seconds
_SAS = [
    (r"(datetime|dateampm|mdyampm|nldatm\w*|dt\w+|[be]8601d[tnz]|is8601d[tnz])[\d.]*", "1960-01-01", 1),
    (
        r"(date|(ddmmyy|mmddyy|yymmdd|mmyy|yymm|yyqr?)[bcdnps]?|monyy|yymon|year|w(ee|or)[kd]dat[ex]|julian|nldate\w*"
        r"|eurdf(dd|de|my)|[be]8601da|is8601da)[\d.]*",
        "1960-01-01",
        _DAY,
    ),
    (r"(time|timeampm|hhmm|mmss|tod|[be]8601tm|is8601tm)[\d.]*", None, 1),
]
# By kind of file: the format's pattern, the date that 0 stands for (None for a duration), and the seconds in a unit.
_FORMATS: dict[str, list[tuple[str, str | None, float]]] = {
    "sas7bdat": [*_SAS],
    "xport": [*_SAS],
    "sav": [(r"([aejs]?date|datetime|ymdhms|moyr|qyr|wkyr)[\d.]*", "1582-10-14", 1), (r"[dm]?time[\d.]*", None, 1)],
    "dta": [(r"%-?t?d.*", "1960-01-01", _DAY), (r"%-?tc.*", "1960-01-01", 0.001)],
}
# Stata counts these from the start of 1960. Its years are plain numbers.
_STATA_PERIODS = {"m": (12, "{}-{:02}-01"), "q": (4, "{}Q{}"), "h": (2, "{}H{}"), "w": (52, "{}W{:02}")}
_MOST_WEEKS = 52_000
_EARLIEST, _LATEST = np.datetime64("0001-01-01"), np.datetime64("9999-12-31T23:59:59")  # Python's range


def as_displayed(numbers: pd.Series, display: str, kind: str) -> pd.Series:
    if kind == "dta" and (match := re.match(r"%-?t([mqhw])", display)):
        count, form = _STATA_PERIODS[match[1]]

        def label(number: float) -> str:
            return form.format(1960 + int(number // count), int(number % count) + 1)

        labels = numbers.map(label, na_action="ignore")
        if match[1] != "w" or not numbers.max() - numbers.min() < _MOST_WEEKS:
            return labels
        # Stata's years all have 52 weeks, which no calendar's do, so the order is stated.
        weeks = np.arange(
            numbers.min(), numbers.max() + 1, max(np.gcd.reduce(np.diff(np.unique(numbers.dropna())).astype(int)), 1)
        )
        return labels.astype(pd.CategoricalDtype(list(map(label, weeks)), ordered=True))
    for pattern, origin, seconds in _FORMATS[kind]:
        if re.fullmatch(pattern, display.lower()):
            elapsed = (numbers.to_numpy() * seconds).round().clip(-1e15, 1e15).astype("timedelta64[s]")
            cells = elapsed if origin is None else _checked(np.datetime64(origin) + elapsed, numbers)
            return pd.Series(cells, numbers.index, name=numbers.name)
    return numbers


def _checked(dates: np.ndarray, numbers: pd.Series) -> np.ndarray:
    if len(rows := np.flatnonzero((dates < _EARLIEST) | (dates > _LATEST))):
        raise InputError(
            f"Column {numbers.name!r} holds dates, but data row {rows[0] + 1} has {numbers.iloc[rows[0]]:.0f}, "
            "which is no date. If it is a code for an unknown date, make it missing."
        )
    return dates
