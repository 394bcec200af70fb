"""A text file as a stream of lines: unpacked, decoded, and never held in memory whole."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from lgmm_ppl.data.table import check_size
from lgmm_ppl.errors import InputError
from lgmm_ppl.support.memory import check_memory

_BLOCK = 2**22  # bytes read at once
_LONGEST_LINE = 2**24  # bytes; a choice
_UTF8_RUN = rb"(?:[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3})+"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = "The file is not UTF-8 and was read as Windows-1252. If letters look wrong, state the encoding."


@contextmanager
def lines_of(path: Path, encoding: str) -> Iterator[Iterator[str]]:
    """Each ends in a line feed, whatever the file's own ending, except perhaps the last."""

    def lines(text: IO[str]) -> Iterator[str]:
        previous = text.readline().lstrip("\ufeff")
        for line in text:
            if line == "\r\n" and previous.endswith("\r"):  # one ending, which Windows converted twice
                previous = previous + "\n"
                continue
            yield previous.rstrip("\r\n") + "\n"
            previous = line
        last = previous.rstrip("\x1a")  # DOS's mark for the end of a file
        yield re.sub(r"[\r\n]+$", "\n", last)

    with _unpacked(path) as stream, io.TextIOWrapper(stream, encoding, newline="") as text:
        yield lines(text)


def check_unpacked_size(path: Path, columns: int) -> None:
    """Before any row is kept. An archive can unpack to far more than its own size suggests."""
    size = 0
    lines = 0
    since_line_end = 0
    for block in _blocks(path):
        size += len(block)
        ends = max(block.count(b"\n"), block.count(b"\r"))
        lines += ends
        since_line_end = 0 if ends else since_line_end + len(block)
        if since_line_end > _LONGEST_LINE:
            raise InputError(f"{path.name} has a line of over {_LONGEST_LINE:,} bytes, which is the limit.")
        check_size(lines, columns, path.name)
        check_memory(size, f"The text of {path.name}", "Save only the columns in use.")


def encoding_of(path: Path, stated: str | None) -> tuple[str, tuple[str, ...]]:
    """One in which the whole file can be read, and a note if it is a guess."""
    known = stated or _announced_encoding(next(_blocks(path), b""))
    error = _decoding_error(path, known or "utf-8")
    if error is None:
        return known or "utf-8", ()
    if known:
        raise InputError(f"The file cannot be read as {known}: {error}. State the right encoding.")
    if _holds_utf8(path):
        # Read as either, one centre's name could come out in two spellings.
        raise InputError("The file mixes UTF-8 with another encoding. Save it again as UTF-8, or state the encoding.")
    if _decoding_error(path, "cp1252"):
        raise InputError("The file is neither UTF-8 nor Windows-1252. State the encoding, such as cp1250.")
    return "cp1252", (_WINDOWS,)


def _announced_encoding(head: bytes) -> str | None:
    """By a byte-order mark, or by the zero that UTF-16 has beside every line break and delimiter."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    # Databases leave a few stray zeros. In some scripts, such as Gujarati, every letter holds the byte of a line
    # break, so that count is capped.
    head = head[:10_000]
    most_stray = min(head.count(b"\n"), len(head) / 100)
    if b"\x00" not in head[:200] or head.count(0) <= most_stray:
        return None
    even = head[:200:2].count(0)
    odd = head[1:200:2].count(0)
    if min(even, odd) > 0.2 * max(even, odd):
        raise InputError("The file is not text. Give it the extension of its format, such as .xlsx or .parquet.")
    return "utf-16-le" if odd > even else "utf-16-be"


def _decoding_error(path: Path, encoding: str) -> Exception | None:
    try:
        for _ in codecs.iterdecode(_blocks(path), encoding):
            pass
    except (UnicodeError, LookupError) as error:
        return error
    return None


def _holds_utf8(path: Path) -> bool:
    """Whether a good part of the runs of bytes beyond ASCII are valid UTF-8."""
    runs = 0
    valid = 0
    for block in _blocks(path):
        found = re.findall(rb"[\x80-\xff]+", block)
        runs += len(found)
        valid += sum(bool(re.fullmatch(_UTF8_RUN, run)) for run in found)
    return valid > 0.2 * runs


def _blocks(path: Path) -> Iterator[bytes]:
    with _unpacked(path) as stream:
        while block := stream.read(_BLOCK):
            yield block


def _unpacked(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        head = file.read(5)
    if head.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if head.startswith(b"BZh"):
        return bz2.open(path)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    if not head.startswith(b"PK\x03\x04"):
        return path.open("rb")
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"The archive holds {len(members)} files; it must hold one. Name a workbook .xlsx.")
        return archive.open(members[0])
