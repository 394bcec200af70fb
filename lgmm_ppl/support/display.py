"""One description of a result, shown as text in a terminal and as HTML in a notebook."""

import html
from typing import NamedTuple

import pandas as pd

_MOST_ROWS = 60


class Section(NamedTuple):
    text: str
    table: pd.DataFrame | None = None


class Displayed:
    notes: tuple[str, ...]

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def _shown(self) -> list[Section]:
        sections = [section for section in self._sections() if section.table is None or len(section.table)]
        return sections + ([Section("\n".join(f"Note: {note}" for note in self.notes))] if self.notes else [])

    def __repr__(self) -> str:
        return "\n\n".join(
            text
            if table is None
            else f"{text}\n{table.to_string(float_format=number, max_rows=_MOST_ROWS, na_rep='-')}".removeprefix("\n")
            for text, table in self._shown()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f'<p style="white-space: pre-wrap">{html.escape(text)}</p>'
            + ("" if table is None else table.to_html(float_format=number, max_rows=_MOST_ROWS, na_rep="-", border=0))
            for text, table in self._shown()
        )


def sections_of(result: Displayed) -> list[Section]:
    """For a result that shows another within itself."""
    return result._sections()  # noqa: SLF001


def number(value: float) -> str:
    """Four significant digits, and all the digits before the point."""
    return f"{value:.1f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
