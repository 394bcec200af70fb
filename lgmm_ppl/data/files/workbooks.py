"""Excel workbooks: finding the sheet and its header, and undoing merged cells."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from lgmm_ppl.data.table import Table, header_position, name_key
from lgmm_ppl.errors import InputError, check_choice, listing

_HEADER_SEARCH_ROWS = 100
Merge = tuple[int, int, int]  # the first row, the row after the last, and the column; from 0


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> Table:
    sheets = _sheets(path, sheet)
    headers = {
        name: header_position(_filled(cells, merges).head(_HEADER_SEARCH_ROWS).values.tolist(), wanted)
        for name, (cells, merges) in sheets.items()
        if len(cells)
    }
    if not headers:
        raise InputError(f"{path.name} is empty.")
    most = max(matches for _, matches in headers.values())
    best = [name for name, (_, matches) in headers.items() if matches == most]
    if len(best) > 1 and most > 0:
        raise InputError(
            f"The sheets {listing(best)} all hold the formula's columns. Choose one with the sheet option."
        )
    (cells, merges), position = sheets[best[0]], headers[best[0]][0]
    names = [str(cell) for cell in _filled(cells, merges).iloc[position]]
    # A row that is empty but for merged cells only makes the row above it taller.
    is_data = cells.map(lambda cell: str(cell).strip() != "").any(axis=1) & (cells.index > position)
    merges = [(top, end, j) for top, end, j in merges if top > position and is_data.iloc[top:end].sum() > 1]
    merged = tuple(dict.fromkeys(names[j] for *_, j in merges if name_key(names[j]) in map(name_key, wanted)))
    notes = (f"Merged cells in {listing(merged)} were applied to every row that they span.",) if merged else ()
    return Table(_filled(cells, merges)[is_data].set_axis(names, axis=1), notes=notes, merged=merged)


def _sheets(path: Path, only: str | None) -> dict[str, tuple[pd.DataFrame, list[Merge]]]:
    # pandas would tell the format by the names inside the archive, which a valid workbook is free to change.
    is_zip = path.read_bytes()[:2] == b"PK"
    # By default neither reader loads the merged ranges.
    engine, options = ("openpyxl", {"read_only": False}) if is_zip else ("xlrd", {"formatting_info": True})
    found = {}
    with path.open("rb") as file, pd.ExcelFile(file, engine, engine_kwargs=options) as workbook:
        if only is not None:
            check_choice("sheet", only, workbook.sheet_names)
        for name in workbook.sheet_names if only is None else [only]:
            cells = pd.read_excel(workbook, name, header=None, dtype=object, keep_default_na=False)
            if is_zip:
                merges = [(r.min_row - 1, r.max_row, r.min_col - 1) for r in workbook.book[name].merged_cells.ranges]
            else:
                merges = [bounds[:3] for bounds in workbook.book.sheet_by_name(name).merged_cells]
            found[name] = cells, [(top, end, j) for top, end, j in merges if top < len(cells) and j < cells.shape[1]]
    return found


def _filled(cells: pd.DataFrame, merges: Sequence[Merge]) -> pd.DataFrame:
    grid = cells.to_numpy(object, copy=True)
    for top, end, column in merges:
        grid[top:end, column] = grid[top, column]
    return pd.DataFrame(grid, dtype=object)
