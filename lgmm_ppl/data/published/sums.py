"""Finding the rows that are sums of other rows, by arithmetic alone.

Each layout that publishers use proposes blocks: some rows, and the rows that they would total. A proposal is accepted
if its blocks add up and that is unlikely to be a coincidence, as 2 = 1 + 1 could well be.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# All are choices.
_COINCIDENCE = 2e-4  # the largest chance that is accepted; about 1 in 6,000 small random tables passes it
MOST_ROWS = 50_000  # a longer table is one of individuals, and only a centre is tried as its total
_ROUNDING_SDS = 4
_NEAR_SHARE, _NEAR_COUNT = 0.02, 3  # by which a published total may differ from the sum: the larger of the two
_GAP_WEIGHT = 4  # a gap could have had either sign, and could have been shared otherwise between the columns
_FEWEST_NEAR_PARTS = 1.5  # effective ones, of a total that is not exact
_LONGEST_RUN = 2000  # rows above or below a subtotal
_MOST_MISSES = 4  # rows in succession that begin no run, such as totals of a higher level
_MOST_LEVELS = 3  # of totals, as in district, region and country

Block = tuple[np.ndarray, np.ndarray]  # the rows of totals, and their parts


class Amounts(NamedTuple):
    """The columns that add up: a size, such as the trials, if there is one, and then the count."""

    values: np.ndarray  # (rows, 1 or 2); 0 where a cell is empty
    hidden: np.ndarray  # the same shape: how much more each value could be, if its cell was suppressed
    units: np.ndarray  # (1 or 2,): every value is a multiple of it
    is_rounded: np.ndarray  # (1 or 2,)
    is_named: np.ndarray  # (rows,): labelled as a total, so that a match needs no further evidence

    def rounding(self, rows: np.ndarray | int) -> np.ndarray:
        """(..., columns): how far rounding may move a sum of so many rows."""
        count = np.asarray(rows)[..., None]
        return self.is_rounded * self.units * np.minimum(count / 2, _ROUNDING_SDS * np.sqrt(count / 12))

    def gaps(self, total: np.ndarray, parts: np.ndarray, rows: np.ndarray | int, hidden: np.ndarray) -> np.ndarray:
        """The differences between sums (..., columns) that rounding and suppression do not explain."""
        slack = self.rounding(rows) + 1e-9 * total
        return np.maximum(np.maximum(parts - total, total - parts - hidden) - slack, 0)

    def agree(self, total: np.ndarray, parts: np.ndarray, rows: np.ndarray | int, hidden: np.ndarray) -> np.ndarray:
        """Whether they are nearly equal. A total can hold a few cases that no row shows."""
        allowed = np.maximum(_NEAR_SHARE * total, np.minimum(_NEAR_COUNT, total / 10))
        return (self.gaps(total, parts, rows, hidden) <= allowed).all(axis=-1)

    def adds_up(self, block: Block, times: int = 1) -> bool:
        total, parts = (self.values[rows].sum(axis=0) for rows in block)
        rows = times**2 * len(block[0]) + len(block[1])
        return bool(self.agree(times * total, parts, rows, self.hidden[block[1]].sum(axis=0)))

    def log_chance(self, block: Block) -> float:
        """Roughly, of such a match between unrelated rows. It is 0 if the match shows nothing."""
        total, parts_each = (
            self.values[block[0]].sum(axis=0),
            np.count_nonzero(self.values[block[1], 0]) / len(block[0]),
        )
        if parts_each < 2 or not total[0]:
            return 0.0
        if self.is_named[block[0]].all():
            return 2 * math.log(_COINCIDENCE)
        # A size could have been anything up to itself. Given the size, a count varies at least as Poisson's does.
        spreads = np.array([total[0] / len(block[0]), *np.sqrt(4 * np.pi * total[1:] + 1)])
        rows, hidden = sum(map(len, block)), self.hidden[block[1]].sum(axis=0)
        gaps = self.gaps(total, self.values[block[1]].sum(axis=0), rows, hidden)
        if gaps.any():  # a row is nearly the sum of any rows that one like it dominates
            sizes = self.values[block[1], 0]
            if (parts_each := sizes.sum() ** 2 / (sizes @ sizes) / len(block[0])) < _FEWEST_NEAR_PARTS:
                return 0.0
        windows = self.units + 2 * self.rounding(rows) + hidden + _GAP_WEIGHT * gaps
        # Few rows are as large as many others together.
        return float(np.log(np.minimum(windows / spreads, 1)).sum() + 2 * math.log(2 / parts_each))


def total_rows(amounts: Amounts, centers: np.ndarray, keys: Sequence[np.ndarray]) -> np.ndarray:
    """A mask of the rows of totals. `centers` and `keys` are the codes of columns that may group the rows."""
    is_total = np.ones(len(centers), bool)
    is_total[_without_totals(amounts, np.arange(len(centers)), centers, keys)] = False
    return is_total


def _without_totals(amounts: Amounts, rows: np.ndarray, centers: np.ndarray, keys: Sequence[np.ndarray]) -> np.ndarray:
    if len(rows) < 3:
        return rows
    for blocks, tries in _proposals(amounts, rows, centers, keys):
        if totals := _accepted(amounts, blocks, tries, len(rows)):
            return _without_totals(amounts, np.setdiff1d(rows, np.concatenate(totals)), centers, keys)
    # Beside subtotals, a grand total is a half or a third of the other rows.
    for key in (centers, np.arange(len(centers))) if len(rows) <= MOST_ROWS else ():
        block = _largest_level(amounts, rows, key)
        if len(block[1]) >= 2 * len(block[0]) and any(amounts.adds_up(block, n) for n in range(2, _MOST_LEVELS + 1)):
            rest = _without_totals(amounts, block[1], centers, keys)
            return rest if len(rest) < len(block[1]) and amounts.adds_up((block[0], rest)) else rows
    return rows


def _proposals(
    amounts: Amounts, rows: np.ndarray, centers: np.ndarray, keys: Sequence[np.ndarray]
) -> Iterator[tuple[list[Block], int]]:
    """Blocks, and the number of like proposals among which a coincidence could arise."""
    yield [_largest_level(amounts, rows, centers)], 1  # "England", in one row or in one for each year
    if len(rows) > MOST_ROWS:
        return
    yield [_largest_level(amounts, rows, np.arange(len(centers)))], 1
    for key in keys:  # the year "All", or the sex "Persons"
        if amounts.adds_up(block := _largest_level(amounts, rows, key)):
            yield _by_center(block, centers), len(keys)
    for key in (centers, *keys):  # one for each centre, year or region
        yield _largest_of_each(amounts, rows, key), len(keys) + 1
    for ordered in (rows, rows[::-1]):
        yield _runs(amounts, ordered), _MOST_MISSES
    for ordered in (rows, rows[::-1]):
        yield [_first_half(amounts, ordered)], _MOST_MISSES


def _accepted(amounts: Amounts, blocks: list[Block], tries: int, rows: int) -> list[np.ndarray]:
    """Real totals cover most of a table. Chance matches are scattered in it."""
    matched = [block for block in blocks if len(block[1]) and amounts.adds_up(block)]
    chances = np.array([amounts.log_chance(block) for block in matched])
    covered = sum(len(total) + len(parts) for (total, parts), chance in zip(matched, chances, strict=True) if chance)
    n, k = len(blocks), np.count_nonzero(chances)
    log_ways = math.log(tries) + gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    is_real = covered > rows / 2 and chances.sum() + log_ways < math.log(_COINCIDENCE)
    return [total for total, _ in matched] if is_real else []


def _largest_level(amounts: Amounts, rows: np.ndarray, key: np.ndarray) -> Block:
    """Of two levels that are as large, such as "region" and "hospital", it is the one with fewer rows."""
    sizes, counts = np.bincount(key[rows], amounts.values[rows, 0]), np.bincount(key[rows])
    is_top = key[rows] == np.argmin(np.where((sizes >= 0.9 * sizes.max()) & (counts > 0), counts, np.inf))
    return rows[is_top], rows[~is_top]


def _groups(rows: np.ndarray, key: np.ndarray) -> list[np.ndarray]:
    ordered = rows[np.argsort(key[rows], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(key[ordered])) + 1)


def _by_center(block: Block, centers: np.ndarray) -> list[Block]:
    """Totals within centres must add up in each of them."""
    totals, parts = ({centers[group[0]]: group for group in _groups(rows, centers) if len(group)} for rows in block)
    return [(totals[center], parts[center]) for center in totals] if set(totals) <= set(parts) else [block]


def _largest_of_each(amounts: Amounts, rows: np.ndarray, key: np.ndarray) -> list[Block]:
    sizes, largest = amounts.values.sum(axis=1), np.zeros(key.max() + 1)
    np.maximum.at(largest, key[rows], sizes[rows])
    is_near = np.abs(np.bincount(key[rows], sizes[rows], len(largest)) - 2 * largest) < 0.5 * largest
    if is_near[key[rows]].mean() < 0.5:  # the usual case, which then needs no loop
        return []
    groups = [group for group in _groups(rows, key) if len(group) > 1]
    # A region with one hospital has two equal rows, and its total stands where the other regions' do.
    if sum(sizes[group[-1]] > sizes[group[0]] for group in groups) > sum(sizes[g[-1]] < sizes[g[0]] for g in groups):
        groups = [group[::-1] for group in groups]
    return [(group[[j := sizes[group].argmax()]], np.delete(group, j)) for group in groups]


def _runs(amounts: Amounts, rows: np.ndarray) -> list[Block]:
    """Subtotals that follow their parts. A row that begins no run is a block without parts."""
    blocks, start, misses = [], 0, 0
    while start < len(rows) - 1 and misses < _MOST_MISSES:
        run = rows[start : start + _LONGEST_RUN]
        values, hidden = amounts.values[run], amounts.hidden[run].cumsum(axis=0)
        sums = values[1:], values.cumsum(axis=0)[:-1], np.arange(2, len(run) + 1), hidden[:-1]
        is_exact = ~amounts.gaps(*sums).any(axis=1)
        fits = is_exact if is_exact[1:].any() else amounts.agree(*sums)
        lengths = np.flatnonzero(fits) + 1
        length = next(iter(lengths[lengths > 1]), int(fits[0]))
        blocks.append((run[[length]], run[:length]))
        start, misses = start + length + 1, 0 if amounts.log_chance(blocks[-1]) else misses + 1
    return blocks


def _first_half(amounts: Amounts, rows: np.ndarray) -> Block:
    """Totals that stand together, as when the regions are listed above the hospitals."""
    running = amounts.values[rows, 0].cumsum()
    count = np.abs(2 * running - running[-1]).argmin() + 1
    return rows[:count], rows[count:]
