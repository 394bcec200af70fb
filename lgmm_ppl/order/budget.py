"""How many replicates a default bootstrap can afford. Work is a count and never a clock, so that results repeat."""

import bisect
import math

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.order.bootstrap import sequential_p_value
from lgmm_ppl.support.limits import MAX_REPLICATES

# A unit of work is about a microsecond of one core. The weights are fitted to timings of real and simulated files.
_PER_SEARCH = 130_000
_PER_CENTER = 100
_PER_ROW = 2.0
_PER_CELL = 0.3
_PER_GRADIENT_CELL = 0.04
_PER_INTEGRAL = 400
_PER_INTEGRAL_GRADIENT = 30
MOST_WORK = 5e7  # for all the tests of one sequence. A choice
_MOST_EXCEEDANCES = 9  # with which a full bootstrap still rejects. A choice


def replicate_work(null: Estimate) -> float:
    """The search from many starts, and then the passes over the rows, the grid of centres by nodes, and any units."""
    at = null.integral
    likelihood = null.likelihood
    count = null.components
    search = count**2 * (_PER_SEARCH + _PER_CENTER * likelihood.n_centers)
    rows = _PER_ROW * likelihood.n_rows * len(at.curves.pieces)
    cells = at.masses.size * (_PER_CELL + _PER_GRADIENT_CELL * len(at.curves.theta))
    layers = likelihood.costs.integrals * (_PER_INTEGRAL + _PER_INTEGRAL_GRADIENT * len(at.curves.theta))
    return float(search + (count + 1) / 2 * (rows + cells + layers))


def least_replicates(level: float) -> int:
    """If none of so many reaches the statistic, p is half the level: 39 at 5%."""
    return min(math.ceil(2 / level - 1e-9) - 1, MAX_REPLICATES)


def replicate_counts(level: float) -> list[int]:
    """The fewest replicates with which 1, 2, ... exceedances still reject. Others waste part of the level."""
    clear = least_replicates(level)

    def fewest(exceeded: int) -> int:
        def rejects(count: int) -> bool:
            return sequential_p_value(exceeded, count, clear) <= level

        return clear + bisect.bisect_left(range(clear, MAX_REPLICATES), True, key=rejects)

    return [fewest(exceeded) for exceeded in range(1, _MOST_EXCEEDANCES + 1)]
