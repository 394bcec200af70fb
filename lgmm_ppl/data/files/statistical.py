"""The files of SAS, SPSS and Stata. Their columns may have value labels and display formats."""

import codecs
import mmap
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lgmm_ppl.data.files.display_formats import as_displayed
from lgmm_ppl.data.table import Table, check_size, positions_in_use
from lgmm_ppl.errors import InputError, listing

if TYPE_CHECKING:  # pyreadstat is imported only when a file needs it
    from pyreadstat import metadata_container

_READERS = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".dta": "dta"}
SUFFIXES = tuple(_READERS)
_XPORT_RECORD = 80  # bytes
# ReadStat takes iconv's names. These are the names of Python and SAS that follow no rule.
_ICONV = {
    "utf-8-sig": "UTF-8",
    "mac-roman": "MACINTOSH",
    "shift_jis": "SHIFT_JIS",
    "wlatin1": "CP1252",
    "wlatin2": "CP1250",
    "wcyrillic": "CP1251",
}


def read(path: Path, wanted: Sequence[str], encoding: str | None) -> tuple[Table, list[str]]:
    """The wanted columns, and the names of all."""
    _, header = _read(path, encoding, metadataonly=True)
    names = [header.column_names[j] for j in positions_in_use(header.column_names, wanted)]
    check_size(header.number_rows or 0, len(names), path.name)
    frame, about = _read_columns(path, encoding, names)
    stated = _xport_rows(path) if path.suffix.lower() == ".xpt" else header.number_rows
    if stated and stated > 0 and stated != len(frame):
        raise InputError(
            f"{path.name} says that it holds {stated:,} rows, but {len(frame):,} could be read. It is damaged."
        )
    codes = {}
    notes = []
    for name, labels in about.variable_value_labels.items():
        if name not in frame or frame[name].dtype.kind not in "iuf":
            continue
        labelled = _labelled(frame[name], labels)
        if labelled is not None:
            codes[name] = frame[name].to_numpy(float)
            frame[name] = labelled
        elif used := [f"{code:g} = {labels[code]}" for code in np.unique(frame[name].dropna()) if code in labels]:
            notes.append(
                f"Column {name!r} was read as its numeric codes, since its labels are incomplete or repeated: "
                f"{listing(used)}. A code that stands for a missing value must be made missing."
            )
    if encoding is None and _states_no_encoding(path) and not all(map(_is_ascii, (frame[name] for name in frame))):
        notes.append("The file names no encoding and was read as Windows-1252. If letters look wrong, state it.")
    return Table(frame, notes=tuple(notes), codes=codes), header.column_names


def _read(path: Path, encoding: str | None, **options: object) -> tuple[pd.DataFrame, "metadata_container"]:
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{_READERS[path.suffix.lower()]}")
    iconv_name = _iconv_name(encoding) if encoding else encoding
    try:
        return reader(str(path), encoding=iconv_name, **options)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
            raise
        tried = f"as {encoding}" if encoding else "in the encoding that it names or implies"
        raise InputError(f"The text in {path.name} cannot be read {tried}. State another, such as cp1252.") from error


def _read_columns(path: Path, encoding: str | None, names: list[str]) -> tuple[pd.DataFrame, "metadata_container"]:
    frame, about = _read(path, encoding, usecols=names, disable_datetime_conversion=True)
    for name in frame:
        storage = about.readstat_variable_types[name]
        if storage == "string":
            continue
        numbers = frame[name].astype(float)
        if storage == "float":
            numbers = _as_typed(numbers)
        display = about.original_variable_types[name] or ""
        frame[name] = as_displayed(numbers, display, _READERS[path.suffix.lower()])
    return frame, about


def _as_typed(singles: pd.Series) -> pd.Series:
    """Stata's default type has seven digits, so its 0.1 is 0.10000000149, for which dose == 0.1 would be false."""
    distinct, places = np.unique(singles.to_numpy(np.float32), return_inverse=True)
    typed = np.where(distinct % 1 == 0, distinct, distinct.astype(str).astype(float))
    return pd.Series(typed[places], singles.index, name=singles.name)


def _iconv_name(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return _ICONV.get(encoding.lower(), encoding)
    return _ICONV.get(name, name.replace("iso8859", "iso-8859").replace("_", "-").upper())


def _states_no_encoding(path: Path) -> bool:
    """Stata has used UTF-8 since its format 118."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".dta" and not re.search(rb"<release>1(1[89]|[2-9]\d)", file.read(40))


def _is_ascii(column: pd.Series) -> bool:
    return column.dtype.kind != "O" or all(str(cell).isascii() for cell in column.unique())


def _xport_rows(path: Path) -> int | None:
    """Version 8 states its number of rows. Version 5 does not, but a cut file seldom ends with a whole record."""
    if path.stat().st_size % _XPORT_RECORD:
        raise InputError(f"{path.name} ends in the middle of a record. It is damaged, or was cut short.")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", content)) > 1:
            raise InputError(f"{path.name} holds several data sets. Export the one that you want by itself.")
        counts = re.findall(rb"\*OBSV8   HEADER RECORD!{7} +(\d+) ", content)
    return int(counts[0]) if counts else None


def _labelled(codes: pd.Series, labels: Mapping[float, str]) -> pd.Categorical | None:
    """Labels stand in for codes only where each code has one of its own: two centres can share a name."""
    levels = [labels.get(code, "").strip() for code in np.unique(codes.dropna())]
    if not all(levels) or len(set(levels)) < len(levels):
        return None
    places, _ = pd.factorize(codes, sort=True)
    return pd.Categorical.from_codes(places, levels)
