"""Whether some rows are the sums of others, and how easily that could be a coincidence, as 2 = 1 + 1 could."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# All are choices.
_ROUNDING_SDS = 4
_NEAR_SHARE = 0.02  # by which a published total may differ from the sum
_NEAR_COUNT = 3  # or by so many cases, if that is more
_UNLISTED_SHARE = 0.05  # of a total, which may come from centres that are not listed
_GAP_WEIGHT = 4  # a gap could have had either sign, and could have been shared otherwise between the amounts
_FEWEST_PARTS = 1.5  # for each total, on average. With fewer, the rows are merely alike


class Amounts(NamedTuple):
    """The columns that add up: a size, such as the trials, if there is one, and then the count."""

    values: np.ndarray  # (rows, 1 or 2); 0 where a cell is empty
    hidden: np.ndarray  # the same shape: how much more each value could be, if its cell was suppressed
    units: np.ndarray  # (1 or 2,): every value is a multiple of it
    is_rounded: np.ndarray  # (1 or 2,)

    @property
    def sizes(self) -> np.ndarray:
        return self.values[:, 0]

    def of_rows(self, rows: np.ndarray) -> "Amounts":
        return self._replace(values=self.values[rows], hidden=self.hidden[rows])

    def rounding(self, rows: np.ndarray) -> np.ndarray:
        """How far rounding may move sums of so many rows: (sums, amounts)."""
        count = rows[:, None]
        in_units = np.minimum(count / 2, _ROUNDING_SDS * np.sqrt(count / 12))
        return self.is_rounded * self.units * in_units


class Proposal(NamedTuple):
    """Within each group of rows, the totals would be the sum of the parts. Arrays run over the rows."""

    is_total: np.ndarray
    is_part: np.ndarray
    group: np.ndarray
    times: float = 1.0  # the totals over the parts: 2 for subtotals with their total, and 1/2 for that total alone


class Match(NamedTuple):
    """How well a proposal holds."""

    is_total: np.ndarray  # by row: the totals of the groups that nearly add up
    groups: int  # how many those are
    share: float  # theirs, among the groups that have a total
    coverage: float  # the share of all rows that lie in them
    is_exact: bool  # every group adds up, to within rounding and suppression
    log_chance: float  # roughly, of so good a match between unrelated rows


def match(amounts: Amounts, proposal: Proposal, tries: int = 0) -> Match:
    """`tries` is the number of places in which a group was looked for, if not only in the proposal's groups."""
    is_total, is_part, group, times = proposal

    def by_group(by_row: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.bincount(group[which], by_row[which], group.max() + 1)

    def sums(columns: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.transpose([by_group(column, which) for column in columns.T])

    totals = sums(amounts.values, is_total) / times
    parts = sums(amounts.values, is_part)
    hidden = sums(amounts.hidden, is_part)
    n_totals = by_group(np.ones(len(group)), is_total)
    n_parts = by_group(np.ones(len(group)), is_part)
    rounding = amounts.rounding(n_totals / times**2 + n_parts)

    # The gaps are what rounding and suppression do not explain. A total can hold a few cases that no row shows.
    slack = rounding + 1e-9 * totals
    excess = np.maximum(totals - parts - hidden - slack, 0)
    deficit = np.maximum(parts - totals - slack, 0)
    gaps = excess + deficit
    allowed = np.maximum(_NEAR_SHARE * totals, np.minimum(_NEAR_COUNT, totals / 10))
    is_near = (deficit <= allowed) & (excess <= np.maximum(allowed, _UNLISTED_SHARE * totals))
    has_total = n_totals > 0
    adds_up = has_total & (n_parts > 0) & is_near.all(axis=1)
    if not n_parts[adds_up].sum() >= _FEWEST_PARTS * n_totals[adds_up].sum() > 0:
        return Match(np.zeros(len(group), bool), groups=0, share=0.0, coverage=0.0, is_exact=False, log_chance=0.0)

    # A row is nearly the sum of any rows that one like it dominates. So with gaps, the effective parts count.
    effective = parts[:, 0] ** 2 / np.maximum(by_group(amounts.sizes**2, is_part), 1e-300)
    counted = np.where(gaps.any(axis=1), effective, by_group(amounts.sizes > 0, is_part))
    parts_each = counted / np.maximum(n_totals, 1)
    is_evidence = adds_up & (parts_each >= _FEWEST_PARTS) & (totals[:, 0] > 0)
    windows = amounts.units + 2 * rounding + hidden + _GAP_WEIGHT * gaps
    logs = _log_chances(*(part[is_evidence] for part in (totals, n_totals, parts_each, windows)))
    return Match(
        is_total=is_total & adds_up[group],
        groups=int(adds_up.sum()),
        share=float(adds_up.sum() / has_total.sum()),
        coverage=float(np.mean(adds_up[group] & (is_total | is_part))),
        is_exact=bool(adds_up[has_total].all() and not gaps[has_total].any()),
        log_chance=float(logs.sum()) + _log_choices(max(tries, int(has_total.sum())), int(is_evidence.sum())),
    )


def _log_chances(totals: np.ndarray, n_totals: np.ndarray, parts_each: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """By group: the product over the amounts of window / spread, times (2 / parts each)^(2 sqrt(totals)).

    A size could have been anything up to itself. Given the size, a count varies at least as Poisson's does. And few
    rows are as large as many others together.
    """
    spreads = np.column_stack([totals[:, 0] / n_totals, np.sqrt(4 * np.pi * totals[:, 1:] + 1)])
    within_windows = np.log(np.minimum(windows / spreads, 1)).sum(axis=1)
    return within_windows + 2 * np.sqrt(n_totals) * np.log(np.minimum(2 / parts_each, 1))


def _log_choices(n: int, k: int) -> float:
    return float(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))
