"""A table as it was read, and finding its columns by the names a formula uses."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from lgmm_ppl.errors import InputError, listing


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    decimal: str | None = None  # as the user stated it
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    wanted: tuple[str, ...] = ()  # the columns in use

    def has(self, name: str) -> bool:
        return any(name_key(str(column)) == name_key(name) for column in self.frame.columns)

    def column(self, name: str) -> pd.Series:
        """The column of that name, or else the only one that differs in case, accents or separators."""
        column = self.frame.iloc[:, self._position(name)]
        return column.reset_index(drop=True).rename(str(column.name).strip())

    def with_column(self, name: str, cells: pd.Series) -> "Table":
        """A copy in which that column is replaced or added."""
        frame = self.frame.copy(deep=False)
        if self.has(name):
            frame.isetitem(self._position(name), cells.array)
        else:
            frame[name] = cells.array
        return replace(self, frame=frame)

    def _position(self, name: str) -> int:
        names = [str(c).strip() for c in self.frame.columns]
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
