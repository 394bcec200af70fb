"""Rows of a published table that say nothing, and centres that may be several under one name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula.expressions import Scope, column_of, numbers_of
from lgmm_ppl.data.formula.grammar import called, source
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.errors import InputError, listing

_USUAL_SHARE = 0.9  # of the centres, which must keep to one number of rows for the others to stand out; a choice


def nothing_expected(formula: Formula, scope: Scope) -> tuple[np.ndarray, list[str]]:
    """A mask of the rows with no count and no exposure, as when a small expected count is rounded to 0.00."""
    for offset in formula.fixed.offsets:
        if len(rows := np.flatnonzero(is_zero := column_of(offset, scope).numbers == -np.inf)):
            break
    else:
        return np.zeros(len(scope.rows), bool), []
    exposure = source(vars(offset)["args"][0]) if called(offset) == "log" else f"exp({source(offset)})"
    if len(events := rows[numbers_of(formula.outcome[0], scope)[rows] != 0]):
        raise InputError(
            f"{exposure} is 0 in data rows {listing(scope.rows[events] + 1)}, where {formula.event_name} is not, so "
            "the offset is infinite. If a small value was rounded to 0.00, put half the last digit in its place, as "
            f"in offset(log(pmax({exposure}, 0.005))). Otherwise correct those rows."
        )
    return is_zero, [
        f"Left out {len(rows):,} rows in which {exposure} and {formula.event_name} are both 0, because they say "
        f"nothing (data rows {listing(scope.rows[rows] + 1)})."
    ]


def shared_names(center: np.ndarray, labels: pd.Index, within: Sequence[np.ndarray]) -> list[str]:
    """A note on the centres that have more rows of totals than the table's layout allows. `within` holds codes."""
    cells = pd.DataFrame(dict(enumerate([center, *within]))).value_counts()
    most = cells.groupby(level=0).max().sort_index().to_numpy()
    usual = np.bincount(most).argmax()
    if (most == usual).mean() <= 0.5 or not _USUAL_SHARE <= (most <= usual).mean() < 1:
        return []
    return [
        f"{labels.name}: {listing(labels[most > usual])} has up to {most.max()} rows where other centres have "
        f"{usual}, and these rows were taken as one centre's. If several centres share a name, use a column of codes, "
        "and show the names with names (--names)."
    ]
