"""A table as it was read, and finding its columns by the names a formula uses."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, listing


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    decimal: str | None = None  # as the user stated it
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()  # the columns in use
    codes: Mapping[str, np.ndarray] = field(default_factory=dict)  # by column, the numbers behind its value labels
    unread: Mapping[str, Callable[[], pd.Series]] = field(default_factory=dict)  # the file's other columns
    merged: tuple[str, ...] = ()  # the columns in which one cell spanned several rows
    counts: tuple[str, ...] = ()  # the columns that can hold only whole numbers

    @property
    def names(self) -> list[str]:
        return [str(name).strip() for name in (*self.frame.columns, *self.unread)]

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def column(self, name: str) -> pd.Series:
        """The column of that name, or else the only one that differs in case, accents or separators."""
        j = self._position(name)
        cells = self.frame.iloc[:, j] if j < self.frame.shape[1] else self.unread[self.names[j]]()
        return cells.reset_index(drop=True).rename(self.names[j])

    def with_column(self, name: str, cells: pd.Series) -> "Table":
        """A copy in which that column is replaced or added."""
        frame, name = self.frame.copy(deep=False), self.names[self._position(name)] if self.has(name) else name
        if self.has(name) and name not in self.unread:
            frame.isetitem(self._position(name), cells.array)
        else:
            frame[name] = cells.array
        codes = {key: value for key, value in self.codes.items() if key != name}
        return replace(self, frame=frame, codes=codes, unread={k: v for k, v in self.unread.items() if k != name})

    def emptied(self, rows: np.ndarray, names: Iterable[str]) -> "Table":
        """A copy in which these columns are missing in the rows of a mask. Other rows keep their numbers."""
        table = self
        for column in map(self.column, names if rows.any() else ()):
            exact = column.astype(object) if column.dtype.kind in "biu" else column  # a float cannot hold a long code
            table = table.with_column(str(column.name), exact.mask(rows))
        return replace(table, codes=self.codes)

    def _position(self, name: str) -> int:
        names = self.names
        found = [i for i, c in enumerate(names) if c == name] or [
            i for i, c in enumerate(names) if name_key(c) == name_key(name)
        ]
        if len(found) > 1:
            raise InputError(
                f"{name!r} matches {len(found)} columns ({listing(names[i] for i in found)}). Rename all but one."
            )
        if not found:
            keys = {name_key(c): c for c in names}
            close = difflib.get_close_matches(name_key(name), keys, n=1)
            hint = f" Did you mean {keys[close[0]]!r}?" if close else ""
            raise InputError(f"The data have no column {name!r}.{hint} The columns are {listing(names, most=30)}.")
        return found[0]


def name_key(name: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[\s._]+", "_", plain.casefold().strip().strip("\ufeff\u200b"))


def header_position(rows: Sequence[Sequence[object]], wanted: Iterable[str]) -> tuple[int, int]:
    """The first row that holds the most wanted names, and how many it holds. Titles sit above it."""
    keys = {name_key(name) for name in wanted}
    scores = [(len(keys & {name_key(str(c)) for c in row}), sum(str(c).strip() != "" for c in row)) for row in rows]
    if not any(matches for matches, _ in scores):
        return scores.index(max(scores)), 0
    best = max(matches for matches, _ in scores)
    return [matches for matches, _ in scores].index(best), best
