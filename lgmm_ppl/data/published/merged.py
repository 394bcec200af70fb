"""A value that is typed once for several rows. Taking the blanks for missing values would drop most of the table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula.grammar import names_in
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.data.table import Table, name_key
from lgmm_ppl.errors import InputError

_LEAST_BLANK = 0.4  # a choice: blocks of two rows leave half the cells blank
_FEWEST_BLOCKS = 2


def check_outcome(formula: Formula, table: Table) -> None:
    """A label holds for each row that it spans, but a count does not."""
    counted = {name_key(name) for name in names_in(*formula.outcome)}
    if shared := [name for name in table.merged if name_key(name) in counted]:
        raise InputError(
            f"Column {shared[0]!r} has merged cells that span several rows, and it is part of the outcome, so "
            "each value would be counted several times. Give each row its own value, or combine those rows into one."
        )


def check_filled(formula: Formula, columns: Mapping[str, pd.Series], rows: np.ndarray) -> None:
    """Missing cells are NaN, and `rows` is a mask of the rows that count."""
    of_outcome = names_in(*formula.outcome)
    with_blanks = [name for name, column in columns.items() if column.hasnans and name not in of_outcome]
    for name in with_blanks:
        column = columns[name][rows]
        centers = columns[formula.center][rows]
        filled = np.flatnonzero(column.notna())
        is_sparse = _FEWEST_BLOCKS <= len(filled) <= (1 - _LEAST_BLANK) * len(column)
        if not is_sparse or filled[0] > 0:  # merged cells would fill the first row
            continue
        if _heads_blocks(column, filled) or _heads_centers(filled, centers):
            raise InputError(
                f"Column {name!r} is filled in only on the first row of each group of rows ({len(filled):,} of "
                f"{len(column):,}), as merged cells leave it. Fill each value down into the rows that it applies to, "
                "as pandas' ffill() does. If the values are really missing, remove those rows."
            )


def _heads_blocks(column: pd.Series, filled: np.ndarray) -> bool:
    """Labels that are missing by chance repeat, and are not all followed by blanks. Measurements need not repeat."""
    lengths = np.diff(filled, append=len(column))
    cells = column.to_numpy()[filled]
    is_label = isinstance(column.dtype, pd.CategoricalDtype)
    are_years = not is_label and (np.abs(np.diff(cells)) == 1).all()
    if not (is_label or are_years):
        return False
    always_changes = (cells[1:] != cells[:-1]).all()
    most_precede_blanks = (lengths > 1).mean() > 0.5
    return bool(always_changes and most_precede_blanks)


def _heads_centers(filled: np.ndarray, centers: pd.Series) -> bool:
    """Whether these are the first rows of centres, and of most of them."""
    firsts = np.flatnonzero(~centers.duplicated() & centers.notna())
    are_firsts = np.isin(filled, firsts).all()
    are_most = len(filled) > len(firsts) / 2
    centers_repeat = centers.count() > 1.5 * len(firsts)
    return bool(are_firsts and are_most and centers_repeat)
