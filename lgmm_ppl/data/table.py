"""A table as it was read, and finding its columns by the names a formula uses."""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.support.memory import check_memory

# The least that a fit takes for each row, and for each cell that it reads, in bytes. They are low on purpose, so that
# no table is refused which would have worked.
_ROW_BYTES = 150
_CELL_BYTES = 30


@dataclass(frozen=True, eq=False)
class Unread:
    """The columns of a file that were not known to be in use. Each is read when it is first asked for."""

    names: tuple[str, ...] = ()
    read: Callable[[Sequence[str]], "Table"] | None = None  # one pass over the file, for the columns named
    _found: dict[str, "Table"] = field(default_factory=dict)  # by column, the table that holds it

    def fetch(self, names: Iterable[str]) -> None:
        new = [name for name in names if name in self.names and name not in self._found]
        if new and self.read:
            self._found.update(dict.fromkeys(new, self.read(new)))

    def column(self, name: str) -> pd.Series:
        self.fetch([name])
        return self._found[name].column(name)


@dataclass(frozen=True)
class Table:
    """The user's rows, with what is known about how they were written."""

    frame: pd.DataFrame
    decimal: str | None = None  # as the user stated it
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()  # the columns in use
    codes: Mapping[str, np.ndarray] = field(default_factory=dict)  # by column, the numbers behind its value labels
    unread: Unread = field(default_factory=Unread)
    merged: tuple[str, ...] = ()  # the columns in which one cell spanned several rows
    counts: tuple[str, ...] = ()  # the columns that can hold only whole numbers
    path: Path | None = None  # of the file that was read

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        read = [str(name).strip() for name in self.frame.columns]
        return read + [name for name in self.unread.names if name not in read]

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def column(self, name: str) -> pd.Series:
        """The column of that name, or else the only one that differs in case, accents or separators."""
        position = self._position(name)
        exact_name = self.names[position]
        is_read = position < self.frame.shape[1]
        cells = self.frame.iloc[:, position] if is_read else self.unread.column(exact_name)
        return cells.reset_index(drop=True).rename(exact_name)

    def first_columns(self, count: int) -> list[pd.Series]:
        """Whether or not they are in use. One that is not in use must never stop a run, so it may be left out."""
        names = self.names[:count]
        try:
            self.unread.fetch(names)
        except InputError:
            names = names[: self.frame.shape[1]]
        columns = []
        for name in names:
            with contextlib.suppress(InputError):  # its name is repeated
                columns.append(self.column(name))
        return columns

    def with_column(self, name: str, cells: pd.Series) -> "Table":
        """A copy in which that column is replaced or added."""
        frame = self.frame.copy(deep=False)
        position = self._position(name) if self.has(name) else len(self.names)
        exact_name = [*self.names, name][position]
        if position < frame.shape[1]:
            frame.isetitem(position, cells.array)
        else:
            frame[exact_name] = cells.array
        codes = {key: value for key, value in self.codes.items() if key != exact_name}
        return replace(self, frame=frame, codes=codes)

    def emptied(self, rows: np.ndarray, names: Iterable[str]) -> "Table":
        """A copy in which these columns are missing in the rows of a mask. Other rows keep their numbers."""
        if not rows.any():
            return self
        table = self
        codes = dict(self.codes)
        for column in map(self.column, names):
            name = str(column.name)
            exact = column.astype(object) if column.dtype.kind in "biu" else column  # a float cannot hold a long code
            table = table.with_column(name, exact.mask(rows))
            if name in codes:
                codes[name] = np.where(rows, np.nan, codes[name])
        return replace(table, codes=codes)

    def _position(self, name: str) -> int:
        names = self.names
        found = [j for j, other in enumerate(names) if other == name]
        if not found:
            found = [j for j, other in enumerate(names) if name_key(other) == name_key(name)]
        if len(found) > 1:
            raise InputError(
                f"{name!r} matches {len(found)} columns ({listing(names[j] for j in found)}). Rename all but one."
            )
        if not found:
            keys = {name_key(other): other for other in names}
            close = difflib.get_close_matches(name_key(name), keys, n=1)
            hint = f" Did you mean {keys[close[0]]!r}?" if close else ""
            raise InputError(f"The data have no column {name!r}.{hint} The columns are {listing(names, most=30)}.")
        return found[0]


def name_key(name: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[\s._]+", "_", plain.casefold().strip().strip("\ufeff\u200b"))


def positions_in_use(header: Sequence[str], wanted: Iterable[str]) -> list[int]:
    """Of the columns to read. If none is wanted it is the first, so that the table still has its rows."""
    keys = set(map(name_key, wanted))
    return [j for j, name in enumerate(header) if name_key(name) in keys] or [0]


def check_size(rows: int, columns: int, name: str) -> None:
    check_memory(
        rows * (_ROW_BYTES + _CELL_BYTES * columns),
        f"{name} has {rows:,} rows or more, which",
        "Use fewer rows, or add up the rows that are alike, as in cbind(events, non_events).",
    )


def header_position(rows: Sequence[Sequence[object]], wanted: Iterable[str]) -> tuple[int, int]:
    """The first row that holds the most wanted names, and how many it holds. Titles sit above it."""
    keys = set(map(name_key, wanted))
    matches = [len(keys & {name_key(str(cell)) for cell in row}) for row in rows]
    if any(matches):
        return matches.index(max(matches)), max(matches)
    widths = [sum(str(cell).strip() != "" for cell in row) for row in rows]
    return widths.index(max(widths)), 0
