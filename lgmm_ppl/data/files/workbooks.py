"""Excel workbooks: finding the sheet and its header, and undoing merged cells."""

import itertools
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from lgmm_ppl.data.table import Table, header_position, positions_in_use
from lgmm_ppl.errors import InputError, check_choice, listing
from lgmm_ppl.support.memory import check_memory

_HEADER_SEARCH_ROWS = 100
Row = tuple[int, list[object]]  # its number from 0, and its cells. An empty cell is ""


class _Merge(NamedTuple):
    """Cells of one column that show the value of the first. Rows and columns count from 0."""

    top: int
    end: int  # the row after the last
    column: int


class _Sheet(NamedTuple):
    """A sheet that has not been read yet."""

    rows: Callable[[], Iterator[Row]]  # those that are not empty
    merges: Callable[[], list[_Merge]]


def read_workbook(path: Path, wanted: Sequence[str], sheet_name: str | None) -> tuple[Table, list[str]]:
    """The wanted columns, and the names of all."""
    # A valid workbook is free to rename the parts of its archive, so the format is told by its first bytes.
    with (_new_workbook if zipfile.is_zipfile(path) else _old_workbook)(path) as sheets:
        if sheet_name is not None:
            check_choice("sheet", sheet_name, sheets)
            sheets = {sheet_name: sheets[sheet_name]}
        sheet = _sheet_with(wanted, sheets, path.name)
        merges = sheet.merges()
        header_row, header = _header(_first_rows(sheet), merges, wanted)
        positions = positions_in_use(header, wanted)
        kept = {
            number: [cells[j] if j < len(cells) else "" for j in positions]
            for number, cells in sheet.rows()
            if number > header_row
        }
    frame = pd.DataFrame(list(kept.values()), list(kept), positions, dtype=object)
    merged = {}
    for top, end, column in merges:
        # A row that is empty but for merged cells only makes the row above it taller, and is not in the frame.
        if column in positions and top in kept and len(frame.loc[top : end - 1]) > 1:
            frame.loc[top : end - 1, column] = frame.loc[top, column]
            merged[header[column]] = True
    notes = (f"Merged cells in {listing(merged)} were applied to every row that they span.",) if merged else ()
    frame = frame.set_axis([header[j] for j in positions], axis=1)
    return Table(frame, notes=notes, merged=tuple(merged)), header


def _sheet_with(wanted: Sequence[str], sheets: dict[str, _Sheet], file_name: str) -> _Sheet:
    matches = {}
    for name, sheet in sheets.items():
        if rows := _first_rows(sheet):
            _, matches[name] = header_position([cells for _, cells in rows], wanted)
    if not matches:
        raise InputError(f"{file_name} is empty.")
    most = max(matches.values())
    best = [name for name, count in matches.items() if count == most]
    if len(best) > 1 and most > 0:
        raise InputError(
            f"The sheets {listing(best)} all hold the formula's columns. Choose one with the sheet option."
        )
    return sheets[best[0]]


def _first_rows(sheet: _Sheet) -> list[Row]:
    return list(itertools.islice(sheet.rows(), _HEADER_SEARCH_ROWS))


def _header(rows: list[Row], merges: list[_Merge], wanted: Sequence[str]) -> tuple[int, list[str]]:
    """Its row's number, and its names. A heading may be merged down from the row above."""
    width = max(len(cells) for _, cells in rows)
    filled = {number: [*cells, *[""] * (width - len(cells))] for number, cells in rows}
    for top, end, column in merges:
        if top in filled and column < width:
            for number in filled:
                if top < number < end:
                    filled[number][column] = filled[top][column]
    position, _ = header_position(list(filled.values()), wanted)
    number = list(filled)[position]
    return number, [str(cell) for cell in filled[number]]


def _with_values(rows: Iterator[list[object]]) -> Iterator[Row]:
    for number, cells in enumerate(rows):
        while cells and str(cells[-1]).strip() == "":
            cells.pop()
        if cells:
            yield number, cells


@contextmanager
def _new_workbook(path: Path) -> Iterator[dict[str, _Sheet]]:
    """An .xlsx file is streamed, since one formatted cell can give a sheet a million rows."""
    import openpyxl

    def sheet_of(worksheet: "openpyxl.worksheet._read_only.ReadOnlyWorksheet") -> _Sheet:
        def value(cell: "openpyxl.cell.ReadOnlyCell") -> object:
            if cell.value is None:
                return ""
            return math.nan if cell.data_type == "e" else cell.value  # an error, such as #DIV/0!

        worksheet.reset_dimensions()  # or every row is padded to the widest that the sheet claims
        return _Sheet(
            rows=lambda: _with_values(list(map(value, cells)) for cells in worksheet.iter_rows()),
            merges=lambda: _merges_in(archive.open(vars(worksheet)["_worksheet_path"])),
        )

    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_memory(unpacked, f"Unpacked, {path.name}", "Save only the sheet and the columns in use.")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as workbook:
            yield {worksheet.title: sheet_of(worksheet) for worksheet in workbook.worksheets}


def _merges_in(source: IO[bytes]) -> list[_Merge]:
    """From a sheet's XML, since openpyxl does not give them when it streams."""
    from openpyxl.utils.cell import range_boundaries

    merges = []
    with source:
        for _, element in ElementTree.iterparse(source):
            if element.tag.endswith("}mergeCell"):
                left, top, _, bottom = range_boundaries(element.attrib["ref"])
                merges.append(_Merge(top - 1, bottom, left - 1))
            element.clear()
    return merges


@contextmanager
def _old_workbook(path: Path) -> Iterator[dict[str, _Sheet]]:
    """An .xls file has at most 65,536 rows and 256 columns."""

    def sheet_of(name: str) -> _Sheet:
        cells = pd.read_excel(workbook, name, header=None, dtype=object, keep_default_na=False)
        merges = [_Merge(top, end, left) for top, end, left, _ in workbook.book.sheet_by_name(name).merged_cells]
        return _Sheet(rows=lambda: _with_values(iter(cells.to_numpy().tolist())), merges=lambda: merges)

    with path.open("rb") as file, pd.ExcelFile(file, "xlrd", engine_kwargs={"formatting_info": True}) as workbook:
        yield {str(name): sheet_of(str(name)) for name in workbook.sheet_names}
