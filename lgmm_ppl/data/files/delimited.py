"""CSV and TSV files as people save them. Every cell is read as text, so nothing is guessed yet."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from lgmm_ppl.data.table import Table, header_position
from lgmm_ppl.errors import InputError

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_LINES = 100
_UTF8_RUN = rb"(?:[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3})+"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_delimited(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    text, notes = _decode(_decompress(path.read_bytes()), encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path.name} is empty.")
    lines = text.split("\n", _HEADER_SEARCH_LINES)
    delimiter, position = _layout(lines[:_HEADER_SEARCH_LINES], wanted)
    reader = csv.reader(io.StringIO("\n".join(lines[position:])), delimiter=delimiter, skipinitialspace=True)
    header = next(reader)
    while len(header) > 1 and not header[-1].strip():
        header.pop()
    rows, line = [], position + 2
    for row in reader:
        breaks = position + reader.line_num - line
        if breaks and any(
            "\n" in cell and cell.count(delimiter) >= (len(header) - 1) * max(breaks - 1, 1) for cell in row
        ):
            raise InputError(
                f"A quote on line {line} of {path.name} is not closed, and swallows the rows after it. "
                "Close or remove it."
            )
        if len(row) < len(header) and "".join(row).strip() or "".join(row[len(header) :]).strip():
            raise InputError(
                f"Line {line} of {path.name} has {len(row)} fields but the header has {len(header)}: "
                f"{delimiter.join(row)[:80]!r}. Remove footnotes, and quote values that hold {delimiter!r}."
            )
        if "".join(row).strip():
            rows.append(row[: len(header)])
        line = position + reader.line_num + 1
    return Table(pd.DataFrame(rows, columns=header, dtype=object), delimiter=delimiter, notes=notes)


def _layout(lines: list[str], wanted: Sequence[str]) -> tuple[str, int]:
    """The delimiter and header line under which the most wanted names appear."""
    candidates = []
    for delimiter in _DELIMITERS:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
        # A title may mention the columns, but only a header is as wide as the rows below it.
        widths = [len(row) for row in rows if row]
        usual = max(set(widths), key=widths.count, default=0)
        if usual < 2 and delimiter == " ":
            continue
        position, matches = header_position(rows, wanted)
        candidates.append((usual > 1 and matches > 0, matches, delimiter != " ", usual, delimiter, position))
    return max(candidates, key=lambda candidate: candidate[:4])[4:]


def _unzip(raw: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"The archive holds {len(members)} files; it must hold one. Name a workbook .xlsx.")
        return archive.read(members[0])


def _decompress(raw: bytes) -> bytes:
    openers: dict[bytes, Callable[[bytes], bytes]] = {
        b"\x1f\x8b": gzip.decompress,
        b"BZh": bz2.decompress,
        b"\xfd7zXZ": lzma.decompress,
        b"PK\x03\x04": _unzip,
    }
    return next((opener(raw) for magic, opener in openers.items() if raw.startswith(magic)), raw)


def _has_many_zeros(head: bytes) -> bool:
    """More than the few stray ones that databases leave: UTF-16 has a zero beside every line break and delimiter."""
    # In some scripts, such as Gujarati, every letter holds the byte of a line break, so that count is capped.
    return b"\x00" in head[:200] and head.count(0) > min(head.count(b"\n"), len(head) / 100)


def _decode(raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    known = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if known is None and _has_many_zeros(raw[:10_000]):
        even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
        if min(even, odd) > 0.2 * max(even, odd):
            raise InputError("The file is not text. Give it the extension of its format, such as .xlsx or .parquet.")
        known = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(known or "utf-8").lstrip("\ufeff"), ()
    except (UnicodeDecodeError, LookupError) as error:
        if known:
            raise InputError(f"The file cannot be read as {known}: {error}. State the right encoding.") from None
    non_ascii = re.findall(rb"[\x80-\xff]+", raw[:10_000_000])
    if sum(bool(re.fullmatch(_UTF8_RUN, run)) for run in non_ascii) > 0.2 * len(non_ascii):
        # Read as either, one centre's name could come out in two spellings.
        raise InputError("The file mixes UTF-8 with another encoding. Save it again as UTF-8, or state the encoding.")
    try:
        note = "The file is not UTF-8 and was read as Windows-1252. If letters look wrong, state the encoding."
        return raw.decode("cp1252"), (note,)
    except UnicodeDecodeError:
        raise InputError("The file is neither UTF-8 nor Windows-1252. State the encoding, such as cp1250.") from None
