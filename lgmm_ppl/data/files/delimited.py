"""CSV and TSV files as people save them. Every cell is read as text, so nothing is guessed yet."""

import csv
import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from lgmm_ppl.data.files.text import check_unpacked_size, encoding_of, lines_of
from lgmm_ppl.data.table import Table, header_position, positions_in_use
from lgmm_ppl.errors import InputError, listing

if TYPE_CHECKING:
    from _csv import Reader

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_LINES = 100


class _Layout(NamedTuple):
    """How a file is written."""

    delimiter: str
    title_lines: int  # above the header
    header: list[str]


class _Record(NamedTuple):
    """A row that is not empty."""

    line: int  # on which it begins, from 1
    cells: list[str]


def read_delimited(path: Path, wanted: Sequence[str], encoding: str | None) -> tuple[Table, list[str]]:
    """The wanted columns, and the names of all."""
    check_unpacked_size(path, len(set(wanted)))
    encoding, notes = encoding_of(path, encoding)
    with lines_of(path, encoding) as lines:
        first_lines = list(itertools.islice(lines, _HEADER_SEARCH_LINES))
        if not "".join(first_lines).strip():
            raise InputError(f"{path.name} is empty.")
        layout = _layout(first_lines, wanted)
        positions = positions_in_use(layout.header, wanted)
        columns: list[list[str]] = [[] for _ in positions]
        short_lines: list[int] = []
        for cells in _full_rows(itertools.chain(first_lines, lines), layout, path.name, short_lines):
            for column, position in zip(columns, positions, strict=True):
                column.append(sys.intern(cells[position]))  # most cells repeat, and are then stored once
    frame = pd.DataFrame(dict(enumerate(columns)), dtype=object)
    frame.columns = pd.Index([layout.header[position] for position in positions])
    if short_lines:
        notes += (
            f"{len(short_lines):,} rows of {path.name} stop early, and the fields that they lack were read as empty "
            f"(lines {listing(short_lines)}). Check that none is a footnote, was cut off, or has lost a field from "
            "its middle.",
        )
    return Table(frame, delimiter=layout.delimiter, notes=notes), layout.header


def _layout(lines: list[str], wanted: Sequence[str]) -> _Layout:
    """The delimiter and header line under which the most wanted names appear."""
    candidates = []
    for delimiter in _DELIMITERS:
        rows = [next(_reader([line], delimiter), []) for line in lines]
        # A title may mention the columns, but only a header is as wide as the rows below it.
        widths = [len(row) for row in rows if row]
        usual_width = max(set(widths), key=widths.count, default=0)
        if usual_width < 2 and delimiter == " ":
            continue
        position, matches = header_position(rows, wanted)
        merit = (usual_width > 1 and matches > 0, matches, delimiter != " ", usual_width)
        candidates.append((merit, delimiter, position))
    _, delimiter, position = max(candidates, key=lambda candidate: candidate[0])
    header = next(_reader(lines[position:], delimiter))
    while len(header) > 1 and not header[-1].strip():
        header.pop()
    return _Layout(delimiter, position, header)


def _full_rows(lines: Iterable[str], layout: _Layout, name: str, short_lines: list[int]) -> Iterator[list[str]]:
    """Rows that stop early are filled with empty cells, and their lines are added to `short_lines`.

    Some publishers leave out the empty fields at the end of a row. But a footnote, or the last line of a file that was
    cut off, looks the same. So a table may end in short rows only if it has some higher up.
    """
    width = len(layout.header)
    widest = 0  # of the rows so far
    at_end: list[_Record] = []  # the rows since the last that was as wide
    for record in _records(lines, layout, name):
        if "".join(record.cells[width:]).strip():
            raise _width_error(record, layout, name, f"Quote the values that hold {layout.delimiter!r}.")
        if len(record.cells) < width:
            short_lines.append(record.line)
        if len(record.cells) < widest:
            at_end.append(record)
        else:
            widest = min(len(record.cells), width)
            at_end.clear()
        yield record.cells + [""] * (width - len(record.cells))
    is_the_custom = len(short_lines) > len(at_end)
    for record in at_end:
        if not is_the_custom or len(record.cells) == 1:
            remedy = "If it is a footnote, remove it. If the file was cut off, get it again. Otherwise complete it."
            raise _width_error(record, layout, name, remedy)


def _records(lines: Iterable[str], layout: _Layout, name: str) -> Iterator[_Record]:
    reader = _reader(itertools.islice(lines, layout.title_lines, None), layout.delimiter)
    next(reader)
    line = layout.title_lines + reader.line_num + 1
    for cells in reader:
        following = layout.title_lines + reader.line_num + 1
        if following > line + 1 and _swallows_rows(cells, following - line - 1, layout):
            raise InputError(
                f"A quote on line {line} of {name} is not closed, and swallows the rows after it. Close or remove it."
            )
        if any(map(str.strip, cells)):
            yield _Record(line, cells)
        line = following


def _swallows_rows(cells: list[str], line_breaks: int, layout: _Layout) -> bool:
    """Whether a cell of several lines holds as many delimiters as those lines would as rows."""
    least = (len(layout.header) - 1) * max(line_breaks - 1, 1)
    return any("\n" in cell and cell.count(layout.delimiter) >= least for cell in cells)


def _width_error(record: _Record, layout: _Layout, name: str, remedy: str) -> InputError:
    return InputError(
        f"Line {record.line} of {name} has {len(record.cells)} fields but the header has {len(layout.header)}: "
        f"{layout.delimiter.join(record.cells)[:80]!r}. {remedy}"
    )


def _reader(lines: Iterable[str], delimiter: str) -> "Reader":
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
