"""Rows of a published table that say nothing, or that may not be the separate cases that the model takes them for."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula.expressions import Scope, column_of, numbers_of
from lgmm_ppl.data.formula.grammar import called, source
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.data.periods import read_periods
from lgmm_ppl.data.published.counts import CountTable
from lgmm_ppl.data.published.totals import TOTAL_LEVEL
from lgmm_ppl.errors import InputError, listing

# All are choices.
_USUAL_SHARE = 0.9  # of the centres, which must keep to one number of rows for the others to stand out
_NEARLY_ALL = 0.95
_FEWEST_CENTERS = 4  # that must show a pattern
_LEAST_GROWTH = 1.8  # of running totals, which double in their second period
_NUMBER = r"\d+(?:\.\d+)?"
_BAND = re.compile(
    rf"\D*?(?:(?:<|under) ?(?P<under>{_NUMBER})"
    rf"|(?P<low>{_NUMBER}) ?(?:(?:-|\u2013|to) ?(?P<high>{_NUMBER})|\+|[a-z ]*(?:and|or) (?:over|older|more)))\D*"
)
_SHORTER_THAN_YEARS = re.compile(r"month|week|day")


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


def overlap_notes(table: CountTable, has_period: bool) -> list[str]:
    """On each column whose levels may count the same cases, as "All ages" and "0-9" do."""
    notes = []
    for name in table.groupings:
        if name not in table.times and (pair := _overlapping_levels(table, name, has_period)):
            notes.append(
                f"{name}: a centre has rows for both {pair[0]!r} and {pair[1]!r}, which were taken as separate cases. "
                "If they overlap, cases are counted twice, and intervals are too narrow. Then keep only rows that do "
                "not overlap, with subset (--subset). If they do not, set totals to 'keep' (--totals keep)."
            )
    return notes


def _overlapping_levels(table: CountTable, name: str, has_period: bool) -> tuple[str, str] | None:
    """Two levels whose labels overlap. Failing that, a level that is always large enough to contain the others."""
    others = [column for column in (*table.times, *table.modelled) if column != name and column in table.labels]
    cells = pd.Series(table.codes(table.center, *others), name="cell")
    by_level = pd.DataFrame(table.amounts.values).groupby([cells, table.labels[name].astype(object).rename("level")])
    by_cell = by_level.size().groupby("cell")
    # A column that lays the table out gives each of its levels as many rows. A column of results does not.
    is_laid_out = (by_cell.size() > 1) & (by_cell.nunique() == 1)
    if is_laid_out.sum() < max(_FEWEST_CENTERS, len(is_laid_out) / 2):
        return None
    amounts = by_level.sum().drop(is_laid_out.index[~is_laid_out], level="cell")
    top, *rest = amounts[0].groupby("level").sum().sort_values(ascending=False).index
    bands = sorted(filter(None, map(_band, (top, *rest))))
    for first, second in itertools.pairwise(bands):
        if first.unit == second.unit and second.low < first.high:
            return first.label, second.label
    # Without a label to go by, only several rows for one period are a reason for doubt.
    is_unexplained = has_period and name not in table.modelled and len(bands) <= len(rest)
    if not (is_unexplained or TOTAL_LEVEL.fullmatch(top)):
        return None
    of_rest = amounts.drop(top, level="level").groupby("cell").max()
    of_top = amounts.xs(top, level="level").reindex(of_rest.index, fill_value=0)
    could_contain = (of_top >= of_rest).all(axis=1).mean() >= _NEARLY_ALL and (of_top[0] > of_rest[0]).mean() > 0.5
    return (top, rest[0]) if could_contain else None


class _Band(NamedTuple):
    """A label such as 0-9, 65+ or under 5."""

    unit: str  # empty for years, or for none
    low: float
    high: float
    label: str


def _band(label: str) -> _Band | None:
    found = _BAND.fullmatch(label.casefold())
    if not found:
        return None
    high = found["under"] or found["high"] or "inf"
    unit = "".join(_SHORTER_THAN_YEARS.findall(label.casefold()))
    return _Band(unit=unit, low=float(found["low"] or 0), high=float(high), label=label)


def cumulative_notes(table: CountTable, period_order: Sequence[str]) -> list[str]:
    """On a column of periods over which the amounts hardly ever fall, and grow as running totals would."""
    return [
        f"{name}: the figures look cumulative, since they grow from one period to the next in nearly every centre. If "
        "each period includes the earlier ones, cases are counted several times, and chance looks like a lasting "
        "difference. Then take the differences between periods, or keep only the last period of each run."
        for name in table.times
        if _accumulates(table, name, period_order)
    ]


def _accumulates(table: CountTable, name: str, period_order: Sequence[str]) -> bool:
    try:
        periods = read_periods(table.labels[name], period_order)
    except InputError:  # it is reported later, if this is the column that was stated
        return False
    is_dated = periods.codes >= 0
    keys = [table.codes(table.center)[is_dated], periods.codes[is_dated]]
    by_period = pd.DataFrame(table.amounts.values[is_dated]).groupby(keys).sum()
    by_period = by_period[by_period[0] > 0]
    earlier = by_period.groupby(level=0).shift().dropna()
    later = by_period.loc[earlier.index]
    steps = (later >= earlier).all(axis=1).groupby(level=1).agg(["mean", "size"])
    is_rising = (steps["mean"] >= _NEARLY_ALL) & (steps["size"] >= _FEWEST_CENTERS)
    # Running totals start again each year, so growth is measured over each run of rising steps.
    growth = later[0].groupby(level=1).sum() / earlier[0].groupby(level=1).sum()
    by_run = growth[is_rising].groupby((~is_rising).cumsum()[is_rising]).prod()
    return bool(is_rising.sum() >= 2 and is_rising.mean() > 0.5 and by_run.max() >= _LEAST_GROWTH)
