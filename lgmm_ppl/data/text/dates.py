"""Dates written as text. All the cells of a column must share one format."""

import datetime
import re
from collections.abc import Sequence

# Not strptime's %b, which follows the computer's language.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: j for j, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, len(name))}
_MONTHS["sept"] = 9
_FIRST_YEAR_OF_1900S = 69  # of two-digit years, as in POSIX

MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_TIME = r"(?:[ t:](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?z?)?"
_FORMATS = [
    re.compile(pattern + _TIME)
    for pattern in (
        rf"(?P<year>\d{{4}})[-/.]{_MONTH}[-/.]{_DAY}",
        rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}",
        rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}",
        rf"{_DAY}[-/ ]?{MONTH_NAME}[-/, ]*{_YEAR}",
        rf"{MONTH_NAME} {_DAY},? {_YEAR}",
    )
]
_SHORT_YEAR_FIRST = re.compile(rf"(?P<year>\d\d)[-/.](?P<month>\d\d)[-/.](?P<day>\d\d){_TIME}")


def without_zone(text: str) -> str:
    """The clock's own time, where the text ends in a time and its zone."""
    return re.sub(r"(?i)(\d:\d\d(?:\.\d+)?) ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)$", r"\1", text)


def month_number(text: str) -> int:
    return _MONTHS.get(text) or int(text)


def full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    century = 1900 if year >= _FIRST_YEAR_OF_1900S else 2000
    return century + year


def readings(texts: Sequence[str], short_year_first: bool = False) -> list[list[datetime.datetime]]:
    """Each way to read all the texts as dates. There are several if day, month and year cannot be told apart."""
    patterns = [*_FORMATS, _SHORT_YEAR_FIRST] if short_year_first else _FORMATS
    found = []
    for pattern in patterns:
        try:
            dates = [_date(pattern, text) for text in texts]
        except ValueError:
            continue
        if dates and dates not in found:
            found.append(dates)
    return found


def _date(pattern: re.Pattern[str], text: str) -> datetime.datetime:
    parts = pattern.fullmatch(text.casefold())
    if parts is None:
        raise ValueError(text)
    day, hour, minute, second = (int(parts[name] or 0) for name in ("day", "hour", "minute", "second"))
    return datetime.datetime(full_year(parts["year"]), month_number(parts["month"]), day, hour, minute, second)
