"""A table of counts as its publisher laid it out: the amounts that add up, and the columns that label the rows."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.columns import read_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions, column_of
from lgmm_ppl.data.formula.grammar import names_in
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.outcome import Kind
from lgmm_ppl.data.periods import looks_like_periods
from lgmm_ppl.data.published.sums import Amounts
from lgmm_ppl.data.table import Table

# All are choices.
_MOST_SUPPRESSED = 10  # the count that an empty cell may hide. CMS hides 1 to 10, and most others fewer
_MOST_COLUMNS = 30  # from the left, which are looked at although they are not in use
_MOST_ROWS = 50_000  # a longer table is one of individuals, and only its centres and periods are looked at
_MOST_PERIODS = 300
_MOST_DECIMALS = 6
_LARGEST = 1e13  # more, or an undefined value, is no count and no exposure


@dataclass(frozen=True, eq=False)
class CountTable:
    """Incomplete rows are among its rows, since a total includes them."""

    rows: np.ndarray  # their positions in the user's table
    amounts: Amounts
    labels: pd.DataFrame  # categorical columns of text. The first is the centre
    times: tuple[str, ...]  # the columns of periods: the one that was stated, or any that look like it
    modelled: tuple[str, ...]  # the columns that are terms, units or periods of the model

    @property
    def center(self) -> str:
        return str(self.labels.columns[0])

    @property
    def groupings(self) -> list[str]:
        """The columns besides the centre whose values repeat."""
        return [name for name in self.labels.columns[1:] if 1 < self.labels[name].nunique() <= len(self.rows) / 2]

    def codes(self, *names: str) -> np.ndarray:
        """By row, a number from 0 for each combination of these columns. An empty cell is a value like any other."""
        combined = np.zeros(len(self.rows), int)
        for name in names:
            own = self.labels[name].cat.codes.to_numpy(int) + 1
            combined, _ = pd.factorize(combined * (own.max(initial=0) + 1) + own)
        return combined

    def of_rows(self, kept: np.ndarray) -> "CountTable":
        """`kept` is a mask."""
        labels = self.labels[kept].reset_index(drop=True)
        return CountTable(self.rows[kept], self.amounts.of_rows(kept), labels, self.times, self.modelled)


def count_table(formula: Formula, kind: Kind, table: Table, period: str | None, used: np.ndarray) -> CountTable | None:
    """Of the rows in the mask `used`. None unless the outcome is a count."""
    amounts = _amounts(formula, kind, table, used)
    if amounts is None:
        return None
    stated = [table.column(name) for name in filter(None, [formula.center, period])]
    terms = [*names_in(*formula.fixed.variables.values()), *filter(None, [formula.unit, period])]
    modelled = [table.column(name) for name in terms if table.has(name)]
    others = [*modelled, *table.first_columns(_MOST_COLUMNS)] if len(table) <= _MOST_ROWS else []
    of_amounts = names_in(*formula.outcome, *formula.fixed.offsets)
    excluded = {table.column(name).name for name in of_amounts if table.has(name)}
    labels: dict[str, pd.Series] = {}
    for column in [*stated, *(column for column in others if column.name not in excluded)]:
        with contextlib.suppress(TypeError):  # cells such as lists
            if column.name not in labels and (not labels or _may_label(column[used])):
                labels[str(column.name)] = values.as_labels(column[used])
    times = [str(stated[1].name)] if period else [name for name in list(labels)[1:] if _is_time(labels[name])]
    return CountTable(
        rows=np.flatnonzero(used),
        amounts=amounts,
        labels=pd.DataFrame(labels),
        times=tuple(name for name in times if name in labels),
        modelled=tuple(str(column.name) for column in modelled),
    )


def _may_label(column: pd.Series) -> bool:
    """Numbers that seldom repeat are measurements."""
    return column.dtype.kind != "f" or column.nunique() <= len(column) / 2


def _is_time(labels: pd.Series) -> bool:
    return len(labels.cat.categories) <= _MOST_PERIODS and looks_like_periods(labels.cat.categories)


def _amounts(formula: Formula, kind: Kind, table: Table, used: np.ndarray) -> Amounts | None:
    is_binomial = formula.response == "cbind"
    if not is_binomial and kind not in ("count", "any"):
        return None
    expressions = [*formula.outcome, *formula.fixed.offsets]
    try:
        check_functions(*expressions)
        read = read_columns(table, [], expressions)
        columns = {name: cells.to_numpy(float)[used] for name, (_, cells) in read.items()}
        least = _additive(formula, columns, used.sum(), empty=0)
        most = _additive(formula, columns, used.sum(), empty=_MOST_SUPPRESSED)
    except ValueError:  # whatever is wrong is reported when the outcome is read
        return None
    units = np.array([_unit(column) for column in least.T])
    is_binary = least[:, -1].max() <= 1
    if least.min() < 0 or is_binary or units[-1] < 1:
        return None
    is_rounded = units != 1
    is_rounded[:-1] |= not is_binomial  # an expected count is rounded even if it is whole
    return Amounts(values=least, hidden=np.abs(most - least), units=units, is_rounded=is_rounded)


def _additive(formula: Formula, columns: Mapping[str, np.ndarray], size: int, empty: float) -> np.ndarray:
    """(rows, 1 or 2): the trials or the exposure, if any, and the count. Missing cells are taken to hold `empty`."""
    vectors = {name: Vector("number", np.where(np.isnan(x), empty, x), True) for name, x in columns.items()}
    scope = Scope(vectors, np.arange(size), {})
    counts = [column_of(node, scope).numbers for node in formula.outcome]
    offsets = [column_of(node, scope).numbers for node in formula.fixed.offsets]
    with np.errstate(all="ignore"):
        if formula.response == "cbind":
            found = np.column_stack([sum(counts), counts[0]])
        elif offsets:
            found = np.column_stack([np.exp(sum(offsets)), counts[0]])
        else:
            found = np.column_stack(counts)
    return np.where(np.abs(found) < _LARGEST, found, 0.0)


def _unit(column: np.ndarray) -> float:
    """The largest number of which all values are multiples: 5 for counts rounded to 5, or 0.01 for two decimals."""
    for decimals in range(_MOST_DECIMALS):
        scaled = column * 10**decimals
        if np.allclose(scaled, scaled.round(), rtol=1e-12, atol=1e-7):
            divisor = int(np.gcd.reduce(scaled.round().astype(np.int64)))
            return max(divisor, 1) / 10**decimals
    return 10.0**-_MOST_DECIMALS
