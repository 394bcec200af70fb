"""`bootstrap`: any statistic, on tables simulated from a fit."""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_count, check_seed, warn
from lgmm_ppl.fitting.fit import with_outcomes
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.simulation import Simulated, Simulator
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.support.executors import Executor, check_executor
from lgmm_ppl.support.limits import MAX_REPLICATES
from lgmm_ppl.support.public import public
from lgmm_ppl.support.replicates import Outcome, all_replicates, failure_notes

Numbers = dict[object, float]
Statistic = Callable[[Simulated[Fit]], float | Mapping[object, float] | pd.Series]
_MOST_NOTES = 3  # of the replicates' own warnings, to pass on; a choice


@public
def bootstrap(
    fit: Fit,
    statistic: Statistic,
    replicates: int = 200,
    *,
    mixture: pd.DataFrame | None = None,
    effects: Mapping[object, float] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """The parametric bootstrap: compute a statistic on many tables simulated from the fit, on its own rows.

    Parameters
    ----------
    fit : Fit
    statistic : function
        From one result of `Fit.simulate` to a number, or to a mapping of numbers. It is called on several threads at
        once, so it should return its results, and not store them.
    replicates : int
    mixture, effects
        As in `Fit.simulate`.
    seed : int
        A replicate depends only on this and on its own number. The first is ``fit.simulate(seed)``.
    executor : optional
        A `concurrent.futures` executor or a Dask client.

    Returns
    -------
    pandas.DataFrame
        By replicate: the column `statistic`, or one for each key. A replicate that fails keeps its row, with missing
        values. A warning counts those, and another counts the warnings that the replicates raised.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=40)
    >>> fit = lgmm.fit(sim.formula, sim.data, 1)
    >>> lgmm.bootstrap(fit, lambda new: new.refit().coefficients["estimate"], 10).columns.tolist()
    ['x1', 'x2']
    """
    if not callable(statistic):
        raise InputError(f"statistic must be a function of one simulated table, not {type(statistic).__name__}.")
    check_count("replicates", replicates, 1, MAX_REPLICATES)
    check_seed(seed)
    check_executor(executor)
    simulator = Simulator.of(view_of(fit, takes_draws=False), mixture, effects)
    task = functools.partial(_replicate, simulator, statistic, seed)
    outcomes = all_replicates(task, replicates, executor, "Bootstrap")
    warn([*failure_notes(outcomes, "and their rows hold missing values"), *_commonest_notes(outcomes)])
    rows = [outcome.value or {} for outcome in outcomes]
    return pd.DataFrame(rows, pd.RangeIndex(replicates, name="replicate"), dtype=float)


def _replicate(simulator: Simulator, statistic: Statistic, seed: int, number: int) -> Numbers:
    found = statistic(Simulated(simulator, simulator.draw(seed, number), with_outcomes))
    by_name = dict(found) if isinstance(found, Mapping | pd.Series) else {"statistic": found}
    for value in by_name.values():
        is_number = isinstance(value, Real) or (hasattr(value, "dtype") and np.ndim(value) == 0)
        if not is_number:
            raise InputError(f"statistic must return a number or a mapping of numbers, not {type(value).__name__}.")
    return {name: float(value) for name, value in by_name.items()}


def _commonest_notes(outcomes: Sequence[Outcome[Numbers]]) -> list[str]:
    counts = collections.Counter(note for outcome in outcomes for note in dict.fromkeys(outcome.notes))
    notes = [
        f"{count:,} of {len(outcomes):,} replicates warned: {note}" for note, count in counts.most_common(_MOST_NOTES)
    ]
    if len(counts) > _MOST_NOTES:
        notes.append(f"The replicates raised {len(counts) - _MOST_NOTES:,} other warnings, none of them more often.")
    return notes
