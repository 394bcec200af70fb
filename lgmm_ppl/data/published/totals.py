"""Rows that total other rows. Fitted as a centre, a total would count everything twice and be the most precise.

To drop a real row is worse than to keep a total with a warning, and arithmetic alone is weak evidence: in a 2:1:1
trial, one arm is the sum of the others. So a row that adds up is dropped only for a second reason. Either its label
says that it is a total, or it is one centre that equals all the others exactly. Any other match gets a warning.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import values
from lgmm_ppl.data.formula.parser import quoted
from lgmm_ppl.data.published.counts import CountTable
from lgmm_ppl.data.published.sums import Amounts, Proposal, match
from lgmm_ppl.errors import listing

# Whole labels only: All Saints and Total Renal Care are real centres.
_TOTAL_CENTER = re.compile(
    r"(.+[ :,-])?\(?(sub-?)?total(s|e|t)?\)?:?|total[ :,-]+(\d.*|(for|of|all) .*)|overall|(ins)?gesamt|totaal"
    r"|national( average)?|(state|nation)wide|all( (hospitals|cent(re|er)s|providers|schools|trusts|sites))?",
    re.IGNORECASE,
)
TOTAL_LEVEL = re.compile(rf"{_TOTAL_CENTER.pattern}|all .+|persons|both( sexes)?", re.IGNORECASE)
# All are choices.
_LOG_COINCIDENCE = math.log(2e-4)  # the largest chance of an accidental match that is accepted
_FALSE_WARNINGS = 2e-3  # the same for all the layouts together, where a match gets only a warning
_MOST_LEVELS = 3  # of totals, as in district, region and country


class Totals(NamedTuple):
    """What a search found."""

    rows: np.ndarray  # to leave out, by their positions in the user's table
    others: CountTable  # without those rows, and without any that are only suspected
    notes: list[str]


def find_totals(table: CountTable, whole: CountTable | None, subset: str | None) -> Totals:
    """`whole` is the table before the subset, which may have kept a total and left out some of its parts."""
    is_total = _totals(table)
    is_suspect = np.zeros(len(is_total), bool)
    if whole is not None:
        in_whole = _totals(whole)
        others = whole.of_rows(~in_whole)
        is_total |= np.isin(table.rows, whole.rows[_grand_total(whole)])
        is_total |= _beside_their_parts(table, whole, in_whole)
        is_suspect = _beside_their_parts(table, others, _suspects(others))
    rest = table.of_rows(~is_total)
    is_suspect = _whole_levels(rest, is_suspect[~is_total] | _suspects(rest))
    notes = []
    if is_total.any():
        notes.append(
            f"Left out {is_total.sum():,} of {len(is_total):,} rows as totals of other rows: "
            f"{_named(table, is_total)}. If they are real, set totals to 'keep' (--totals keep)."
        )
    if is_suspect.any():
        notes.append(_suspects_note(rest, is_suspect, subset))
    return Totals(table.rows[is_total], rest.of_rows(~is_suspect), notes)


def label_notes(centers: pd.Index) -> list[str]:
    """An average of estimates, or a sum that includes many unlisted centres, cannot be confirmed by arithmetic."""
    labels = [label for label in centers if isinstance(label, str) and _TOTAL_CENTER.fullmatch(label)]
    if not labels:
        return []
    return [f"The centre label {listing(labels)} was kept as a real centre. If it sums up others, remove it."]


def _totals(table: CountTable) -> np.ndarray:
    is_total = _labelled_totals(table)
    is_total[~is_total] = _grand_total(table.of_rows(~is_total))
    return is_total


def _beside_their_parts(table: CountTable, whole: CountTable, in_whole: np.ndarray) -> np.ndarray:
    """The whole table's totals that the subset keeps together with some parts. Without any, they are what is wanted."""
    is_total = np.isin(table.rows, whole.rows[in_whole])
    is_part = np.isin(table.rows, whole.rows[~in_whole])
    if not _is_within_centers(whole, in_whole):
        return is_total & is_part.any()
    centers = table.codes(table.center)
    return is_total & np.isin(centers, centers[is_part])


def _is_within_centers(table: CountTable, which: np.ndarray) -> bool:
    """Whether these rows mostly belong to centres that have other rows too, as those of the year "All" do."""
    centers = table.codes(table.center)
    return bool(which.any() and np.isin(centers[which], centers[~which]).mean() > 0.5)


def _labelled_totals(table: CountTable) -> np.ndarray:
    """A mask of the rows whose label says that they are totals, and which add up."""
    labelled = list(_labelled_rows(table))
    is_plain = ~np.any([np.zeros(len(table.rows), bool), *labelled], axis=0)
    is_total = np.zeros(len(table.rows), bool)
    for is_labelled in labelled:
        matches = (match(table.amounts, proposal) for proposal in _layouts(table, is_labelled, is_plain))
        is_total |= next((found.is_total for found in matches if found.share > 0.5), False)
    return is_total


def _labelled_rows(table: CountTable) -> Iterator[np.ndarray]:
    """Masks of the rows that one column calls totals, or that have no centre or period.

    "All ages" or an empty year can also describe one real hospital, so those count only within centres.
    """
    for name, labels in table.labels.items():
        is_total = _matching(labels, _TOTAL_CENTER.fullmatch)
        is_blank = labels.isna().to_numpy() | _matching(labels, values.means_missing)
        if name == table.center:
            masks = [is_total, is_blank]
        else:
            of_parts = [_matching(labels, TOTAL_LEVEL.fullmatch), is_blank & (name in table.times)]
            masks = [mask for mask in of_parts if _is_within_centers(table, mask)] or [is_total]
        yield from (mask for mask in masks if 0 < mask.sum() < len(mask))


def _matching(labels: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    return labels.isin(list(filter(test, labels.cat.categories))).to_numpy()


def _layouts(table: CountTable, is_labelled: np.ndarray, is_plain: np.ndarray) -> Iterator[Proposal]:
    """The ways in which publishers arrange totals. `is_plain` marks the rows that no column calls a total."""
    most_times = is_labelled.sum()  # that labelled rows can count the others
    if _is_within_centers(table, is_labelled):
        groups = [table.codes(table.center)]
        most_times = np.bincount(groups[0][is_labelled]).max()
    else:
        above = np.cumsum(is_labelled)
        below = above - is_labelled
        groups = [table.codes(), *map(table.codes, table.groupings), below, above]
    for times in range(1, min(_MOST_LEVELS, most_times) + 1):
        for group in groups:
            yield Proposal(is_labelled, ~is_labelled, group, times)
            yield Proposal(is_labelled, is_plain, group, times)


def _grand_total(table: CountTable) -> np.ndarray:
    """A mask of one centre that equals all the others, in both of two amounts or in each of several periods.

    If its label says that it is a total, it need only be near their sum.
    """
    is_largest = _largest_center(table)
    is_labelled = any(mask[is_largest].all() for mask in _labelled_rows(table))
    for group in [table.codes(), *map(table.codes, table.times)]:
        found = match(table.amounts, Proposal(is_largest, ~is_largest, group))
        agreements = found.groups * table.amounts.values.shape[1]
        is_certain = found.is_exact and agreements >= 2 and found.log_chance < _LOG_COINCIDENCE
        if is_certain or (is_labelled and found.share > 0.5):
            return is_largest
    return np.zeros(len(table.rows), bool)


def _largest_center(table: CountTable) -> np.ndarray:
    centers = table.codes(table.center)
    return centers == centers[table.amounts.sizes.argmax()]


def _suspects(table: CountTable) -> np.ndarray:
    """A mask of the rows that add up too well for chance, with nothing else to show that they are totals."""
    is_suspect = np.zeros(len(table.rows), bool)
    for _ in range(_MOST_LEVELS):
        rest = table.of_rows(~is_suspect)
        proposals = list(_unlabelled_layouts(rest))
        matches = (match(rest.amounts, proposal, tries) for proposal, tries in proposals)
        limit = math.log(_FALSE_WARNINGS / len(proposals))
        # Real totals cover most of a table. Chance matches are scattered in it.
        found = next((each for each in matches if each.coverage > 0.5 and each.log_chance < limit), None)
        if found is None:
            break
        is_suspect[~is_suspect] = found.is_total
    rest = table.of_rows(~is_suspect)
    is_suspect[~is_suspect] = _as_large_as_the_rest(rest)
    return is_suspect


def _as_large_as_the_rest(table: CountTable) -> np.ndarray:
    """A mask of one centre that is nearly the sum of ten others or more. With fewer, a real centre often is."""
    is_largest = _largest_center(table)
    # Among tiny counts, any centre would be near enough with an allowance for rounding and suppression.
    as_printed = table.amounts._replace(hidden=0 * table.amounts.hidden, is_rounded=0 * table.amounts.is_rounded)
    found = match(as_printed, Proposal(is_largest, ~is_largest, table.codes()))
    return found.is_total & (table.labels[table.center].nunique() > 10)


def _unlabelled_layouts(table: CountTable) -> Iterator[tuple[Proposal, int]]:
    """Each with the number of places in which its groups were looked for."""
    amounts = table.amounts
    centers = table.codes(table.center)
    for name in (table.center, *table.groupings):  # one total for each centre, year or region
        group = table.codes(name)
        is_largest = _largest_of_each(amounts.sizes, group)
        yield Proposal(is_largest, ~is_largest, group), 0
    for name in table.groupings:  # the sex "P", or the type "Region"
        level = table.codes(name)
        is_top = level == level[amounts.sizes.argmax()]
        yield Proposal(is_top, ~is_top, centers if _is_within_centers(table, is_top) else table.codes()), 0
    for order in (slice(None), slice(None, None, -1)):
        is_total, is_part, group, _ = _subtotals_below(amounts.of_rows(np.arange(len(centers))[order]))
        yield Proposal(is_total[order], is_part[order], group[order]), len(centers)
        running = amounts.sizes[order].cumsum()
        is_first = (np.arange(len(running)) <= np.abs(2 * running - running[-1]).argmin())[order]
        yield Proposal(is_first, ~is_first, table.codes()), 0  # the regions are listed together, and then the rest
    is_largest = _largest_center(table)
    for levels in range(1, _MOST_LEVELS + 1):  # beside subtotals, a grand total is a half or a third of the rest
        yield Proposal(is_largest, ~is_largest, table.codes(), 1 / levels), 0


def _largest_of_each(sizes: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A region with one hospital has two equal rows. Its total is then the one that stands where the others' do."""
    by_group = pd.Series(sizes).groupby(group)
    totals_come_last = (by_group.last() - by_group.first()).sum() > 0
    ordered = pd.Series(sizes)[:: -1 if totals_come_last else 1]
    return np.isin(np.arange(len(sizes)), ordered.groupby(group[ordered.index]).idxmax())


def _subtotals_below(amounts: Amounts) -> Proposal:
    """Rows whose size is about the sum of a run of rows just above them."""
    sizes = amounts.sizes
    before = np.append(0, sizes.cumsum())  # the sum of the rows above each
    wanted = before[:-1] - sizes
    starts = np.searchsorted((before[1:] + before[:-1]) / 2, wanted)  # the rows at which that sum is nearest
    lengths = np.arange(len(sizes)) - starts
    is_near = np.abs(before[starts] - wanted) <= amounts.rounding(lengths.clip(0) + 1)[:, 0] + 0.02 * sizes
    is_total = np.zeros(len(sizes), bool)
    group = np.zeros(len(sizes), int)  # 0 outside the runs
    end = 0
    for row in np.flatnonzero(is_near & (lengths > 0)).tolist():
        if starts[row] == end or (not end and lengths[row] > 1):  # each run follows the last
            is_total[row] = True
            group[starts[row] : row + 1] = row
            end = row + 1
    return Proposal(is_total, ~is_total & (group > 0), group)


def _whole_levels(table: CountTable, is_suspect: np.ndarray) -> np.ndarray:
    """With the rest of any centre or level that is mostly suspect. A total fails to add up where a part is absent."""
    if not is_suspect.any() or _telling_column(table, is_suspect):
        return is_suspect
    for _, labels in table.labels.items():
        widened = labels.isin(labels[is_suspect].unique()).to_numpy()
        if is_suspect.sum() > widened.sum() / 2 and widened.mean() <= 0.5:
            return widened
    return is_suspect


def _suspects_note(table: CountTable, is_suspect: np.ndarray, subset: str | None) -> str:
    remedy = "remove them"
    if telling := _telling_column(table, is_suspect):
        name, levels = telling
        texts = [f"'{level}'" if '"' in level else f'"{level}"' for level in levels]
        condition = f"!({quoted(name)} %in% c({', '.join(texts)}))"
        remedy = f"set subset (--subset) to: {f'({subset}) & ' if subset else ''}{condition}"
    return (
        f"These rows are about the sum of other rows, and were kept: {_named(table, is_suspect)}. If they are real, "
        f"set totals to 'keep' (--totals keep). If they are totals, cases are counted twice, so {remedy}"
    )


def _telling_column(table: CountTable, which: np.ndarray) -> tuple[str, list[str]] | None:
    """The column that picks out these rows by the fewest of its values, and those values."""
    found = []
    for name, labels in table.labels.items():
        levels = list(labels[which].dropna().unique())
        if np.array_equal(labels.isin(levels), which):
            found.append((str(name), levels))
    return min(found, key=lambda pair: len(pair[1]), default=None)


def _named(table: CountTable, which: np.ndarray) -> str:
    centers = table.labels[table.center][which].astype(object).fillna("no label").unique()
    name, levels = _telling_column(table, which) or (table.center, centers)
    return f"{name} {listing(levels)} (data rows {listing(table.rows[which] + 1)})"
