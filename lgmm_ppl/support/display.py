"""One description of a result, shown as text in a terminal and as HTML in a notebook."""

import html
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

_MOST_ROWS = 60


class Section(NamedTuple):
    """A paragraph, and any table that goes under it."""

    text: str
    table: pd.DataFrame | None = None


class Displayed:
    """A result that prints as its `_sections`, and then its notes."""

    if TYPE_CHECKING:

        @property
        def notes(self) -> tuple[str, ...]: ...

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def _shown(self) -> list[Section]:
        sections = [section for section in self._sections() if section.table is None or len(section.table)]
        if self.notes:
            sections.append(Section("\n".join(f"Note: {note}" for note in self.notes)))
        return sections

    def __repr__(self) -> str:
        parts = []
        for text, table in self._shown():
            if table is None:
                parts.append(text)
            else:
                rows = table.to_string(float_format=number, max_rows=_MOST_ROWS, na_rep="-")
                parts.append(f"{text}\n{rows}".removeprefix("\n"))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = []
        for text, table in self._shown():
            parts.append(f'<p style="white-space: pre-wrap">{html.escape(text)}</p>')
            if table is not None:
                parts.append(table.to_html(float_format=number, max_rows=_MOST_ROWS, na_rep="-", border=0))
        return "".join(parts)


def sections_of(result: Displayed) -> list[Section]:
    """For a result that shows another within itself."""
    return result._sections()  # noqa: SLF001


def number(value: float) -> str:
    """Four significant digits, and all the digits before the point."""
    return f"{value:.1f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
