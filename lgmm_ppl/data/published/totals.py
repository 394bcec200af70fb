"""Rows that total other rows. Fitted as a centre, a total would count everything twice and be the most precise."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.columns import read_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions, column_of
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.outcome import Kind
from lgmm_ppl.data.published.sums import MOST_ROWS, Amounts, total_rows
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import listing

# Whole labels only: All Saints and Total Renal Care are real centres.
_NAME = re.compile(
    r"(.+[ :,-])?\(?(sub-?)?total(s|e|t)?\)?:?|total[ :,-]+(\d.*|(for|of|all) .*)|overall|(ins)?gesamt|totaal"
    r"|national( average)?|all( (hospitals|cent(re|er)s|providers|schools|trusts|sites))?",
    re.IGNORECASE,
)
# All are choices.
_MOST_SUPPRESSED = 10  # the count that an empty cell may hide. CMS hides 1 to 10, and most others fewer
_MOST_KEYS = 30  # columns tried as groupings, from the left
_UNLISTED_SHARE = 0.05  # of a total, which may come from centres that are not listed
_FEWEST_OTHERS = 10  # with fewer, a real centre is often as large as all the rest
_MOST_DECIMALS = 6
_LARGEST = 1e13  # more, or an undefined value, is no count and no exposure


def find_totals(formula: Formula, kind: Kind, table: Table) -> tuple[np.ndarray, list[str]]:
    """A mask of the rows to leave out, and notes on them and on any that are only suspect."""
    labels = values.as_labels(table.column(formula.center))
    names, centers = [*labels.cat.categories, ""], labels.cat.codes.to_numpy(int) % (len(labels.cat.categories) + 1)
    is_named = np.array([bool(_NAME.fullmatch(name)) for name in names])[centers]
    is_total, notes = np.zeros(len(labels), bool), []
    if amounts := _amounts(formula, kind, table, is_named):
        is_total = total_rows(amounts, centers, _keys(table) if len(labels) <= MOST_ROWS else [])
        if len(near := _nearly_total(amounts, centers, np.flatnonzero(~is_total))):
            if is_named[near].all():
                is_total[near] = True
            elif name := names[centers[near[0]]]:
                notes.append(
                    f"{name!r} is about as large as all the other centres together, and was kept as a centre. "
                    "If it is their total, remove it."
                )
    if is_total.any():
        shown = listing(names[center] or "no label" for center in pd.unique(centers[is_total]))
        notes.append(
            f"Left out {is_total.sum():,} of {len(is_total):,} rows as totals of other rows: {shown} "
            f"(data rows {listing(np.flatnonzero(is_total) + 1)})."
        )
    if suspects := [names[center] for center in pd.unique(centers[is_named & ~is_total])]:
        notes.append(
            f"The centre label {listing(suspects)} was kept as a real centre. If it sums up others, remove it."
        )
    return is_total, notes


def _amounts(formula: Formula, kind: Kind, table: Table, is_named: np.ndarray) -> Amounts | None:
    """None unless the outcome is a count. Incomplete rows take part, since a total includes them."""
    is_binomial, expressions = formula.response == "cbind", [*formula.outcome, *formula.fixed.offsets]
    if not (is_binomial or kind in ("count", "any")):
        return None
    try:
        check_functions(*expressions)
        columns = {name: cells.to_numpy(float) for name, (_, cells) in read_columns(table, [], expressions).items()}
        least, most = (_additive(formula, columns, len(is_named), empty) for empty in (0, _MOST_SUPPRESSED))
    except ValueError:  # whatever is wrong is reported when the outcome is read
        return None
    units = np.array([_unit(column) for column in least.T])
    if least.min() < 0 or least[:, -1].max() <= 1 or units[-1] < 1:
        return None
    is_rounded = units != 1
    is_rounded[:-1] |= not is_binomial  # an expected count is rounded even if it is whole
    return Amounts(least, np.abs(most - least), units, is_rounded, is_named)


def _additive(formula: Formula, columns: Mapping[str, np.ndarray], size: int, empty: float) -> np.ndarray:
    """(rows, 1 or 2): the trials or the exposure, if any, and the count. Missing cells are taken to hold `empty`."""
    vectors = {name: Vector("number", np.where(np.isnan(x), empty, x), True) for name, x in columns.items()}
    scope = Scope(vectors, np.arange(size), {})
    counts, offsets = (
        [column_of(n, scope).numbers for n in nodes] for nodes in (formula.outcome, formula.fixed.offsets)
    )
    with np.errstate(all="ignore"):
        sizes = [sum(counts)] if formula.response == "cbind" else [np.exp(sum(offsets))] if offsets else []
        found = np.column_stack([*sizes, counts[0]]).astype(float)
    return np.where(np.abs(found) < _LARGEST, found, 0)


def _unit(column: np.ndarray) -> float:
    """The largest number of which all values are multiples: 5 for counts rounded to 5, or 0.01 for two decimals."""
    for decimals in range(_MOST_DECIMALS):
        scaled = column * 10**decimals
        if np.allclose(scaled, scaled.round(), rtol=1e-12, atol=1e-7):
            return max(int(np.gcd.reduce(scaled.round().astype(np.int64))), 1) / 10**decimals
    return 10.0**-_MOST_DECIMALS


def _keys(table: Table) -> list[np.ndarray]:
    """Any column whose values repeat may group the rows, whether or not the formula uses it."""
    found = []
    for _, column in table.frame.iloc[:, :_MOST_KEYS].items():
        try:
            codes = values.as_labels(column).cat.codes.to_numpy(int) + 1
        except TypeError:  # cells such as lists
            continue
        if 1 < len(np.unique(codes)) <= len(codes) / 2:
            found.append(codes)
    return found


def _nearly_total(amounts: Amounts, centers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows of a centre that is a little larger than all the rest, as a total is if some centres are not listed."""
    is_top = centers[rows] == np.bincount(centers[rows], amounts.values[rows, 0]).argmax()
    top, rest = rows[is_top], rows[~is_top]
    total, parts = amounts.values[top].sum(axis=0), amounts.values[rest].sum(axis=0)
    is_near = ((parts <= total) & (parts >= (1 - _UNLISTED_SHARE) * total)).all()
    others = len(np.unique(centers[rest][amounts.values[rest, 0] > 0]))
    return top if is_near and others >= (2 if amounts.is_named[top].all() else _FEWEST_OTHERS) else top[:0]
