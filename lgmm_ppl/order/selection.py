"""`select_order`: the sequence of tests."""

import dataclasses
import math
from dataclasses import dataclass

import pandas as pd

from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.errors import InputError, check_between, check_count, listing, warn, without
from lgmm_ppl.fitting.cautions import all_or_nothing_components
from lgmm_ppl.fitting.fit import fit_prepared
from lgmm_ppl.fitting.names import is_of_mixture
from lgmm_ppl.fitting.options import Option, Options
from lgmm_ppl.fitting.prepare import Prepared, prepare
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.simulation import Simulator
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.order import budget
from lgmm_ppl.order.result import OrderSelection, OrderTest, next_fit
from lgmm_ppl.order.statistic import Procedure
from lgmm_ppl.order.testing import REFITTED, asymptotic_test, has_few_centers, with_bootstrap
from lgmm_ppl.support import limits
from lgmm_ppl.support.executors import Executor, check_executor
from lgmm_ppl.support.public import public

# The asymptotic p-value is in doubt between these multiples of the level. They are choices, made wider than the errors
# of the size study, in which the asymptotic tests' sizes at 5% run from 1.1% to 6.8%.
_DOUBT = (0.1, 5.0)
_FEW_CENTERS_DOUBT = 0.01  # the lower multiple when the simulated null rests on few centres
MAX_ORDER = 5


@public
def select_order(
    formula: str,
    data: Data,
    alpha: float = 0.05,
    *,
    max_components: int = MAX_ORDER,
    halve_alpha: bool = False,
    bootstrap: int | None = None,
    executor: Executor | None = None,
    **options: Option,
) -> OrderSelection:
    """Test 1 against 2 components, 2 against 3, and so on, and keep the first order that is not rejected.

    This is section 4.3 of the paper. A test whose asymptotic p-value is in doubt, or not valid, is bootstrapped.
    The tests stop at a fit with a component of centres that have no events or only events.

    Parameters
    ----------
    formula, data
        As in `lgmm.fit`.
    alpha : float
        The level of each test.
    max_components : int
    halve_alpha : bool
        Test at alpha/2, alpha/4, ..., which holds the error over all the tests to alpha.
    bootstrap : int, optional
        The most replicates for one test. The default is about 10 / level, and fewer or none on large data, with a
        warning. It stops early on a clear rejection. A stated number is always honoured, and 0 gives the paper's
        procedure.
    executor : optional
        A `concurrent.futures` executor or a Dask client, for the bootstrap.
    **options
        Those of `lgmm.fit`.

    Returns
    -------
    OrderSelection

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> lgmm.select_order(sim.formula, sim.data, bootstrap=0).components
    2
    """
    if "components" in options:
        raise InputError("The number of components is what is being chosen. Set max_components, or use lgmm.fit.")
    rule = SelectionRule(alpha=alpha, max_components=max_components, halve_alpha=halve_alpha, bootstrap=bootstrap)
    selection = select(prepare(formula, data, Options.of(**options), 1), rule, executor)
    warn((*selection.fit.notes, *selection.notes))
    return selection


@dataclass(frozen=True)
class SelectionRule:
    """The options of `select_order` that say how the tests decide."""

    alpha: float = 0.05
    max_components: int = MAX_ORDER
    halve_alpha: bool = False
    bootstrap: int | None = None

    def __post_init__(self) -> None:
        check_between("alpha", self.alpha)
        check_count("max_components", self.max_components, 1, limits.MAX_COMPONENTS)
        if self.bootstrap is not None:
            check_count("bootstrap", self.bootstrap, 0, limits.MAX_REPLICATES)

    def level(self, components: int) -> float:
        """Of the test of that many components against one more."""
        return self.alpha / 2**components if self.halve_alpha else self.alpha


def select(prepared: Prepared, rule: SelectionRule, executor: Executor | None) -> OrderSelection:
    check_executor(executor)
    search = prepared.options.search
    stated = [*dict(search.start), *filter(is_of_mixture, dict(search.fixed))]
    if stated:
        raise InputError(f"A value for {listing(stated)} needs a stated number of components. Use lgmm.fit.")
    fit = fit_prepared(prepared, 1)
    fits: list[Fit] = []
    tests: list[OrderTest] = []
    rows = []
    notes = []
    work_left = budget.MOST_WORK
    while (limit := why_stop(fit, rule.max_components)) is None:
        level = rule.level(fit.components)
        test = decided_test(fit, level, rule.bootstrap, executor, work_left)
        work_left -= (len(test.bootstrap_statistics) + test.bootstrap_failed) * budget.replicate_work(
            view_of(test.fit).estimate
        )
        if math.isnan(deciding_p_value(test)):
            raise InputError(f"The order cannot be chosen. {' '.join(test.notes)} Or state the number of components.")
        rejected = deciding_p_value(test) <= level
        fits = [*fits, test.fit]
        tests = [*tests, test]
        rows.append({**_criteria(test.fit), **evidence(test), "level": level, "rejected": rejected})
        notes += without(test.notes, REFITTED)
        if not rejected:
            break
        fit = next_fit(test)
    else:
        fits.append(fit)
        rows.append(_criteria(fit))
        notes.append(limit)
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="components"), _COLUMNS)
    return OrderSelection(fits[-1], table, tuple(tests), tuple(fits), tuple(notes))


_COLUMNS = ["loglik", "aic", "bic", "statistic", "p_value", "bootstrap_p_value", "decided_by", "level", "rejected"]


def decided_test(
    fit: Fit, level: float, bootstrap: int | None, executor: Executor | None, work_left: float = budget.MOST_WORK
) -> OrderTest:
    """The asymptotic test, and the bootstrap too unless the decision is already clear."""
    most = budget.least_replicates(level) if bootstrap is None else bootstrap
    if most and 1 / (most + 1) > level:
        raise InputError(
            f"{most} replicates can never reject at level {level:g}. Use {math.ceil(1 / level) - 1} or more."
        )
    procedure = Procedure(seed=view_of(fit).estimate.settings.seed)
    test = asymptotic_test(fit, procedure)
    low = _FEW_CENTERS_DOUBT if has_few_centers(view_of(test.fit).estimate) else _DOUBT[0]
    if not most or test.p_value < low * level or test.p_value > _DOUBT[1] * level:
        return test
    if bootstrap is None:
        return _with_default_bootstrap(test, procedure, level, executor, work_left)
    return with_bootstrap(test, procedure, bootstrap, level, executor)


def _with_default_bootstrap(
    test: OrderTest, procedure: Procedure, level: float, executor: Executor | None, work_left: float
) -> OrderTest:
    """It stops on a clear rejection, and leaves unfinished the fits that cannot reach the statistic."""
    null = view_of(test.fit).estimate
    counts = budget.replicate_counts(level)
    most = max((count for count in counts if count * budget.replicate_work(null) <= work_left), default=0)
    name = f"the test of {null.components} against {null.components + 1} components"
    remedy = f"set bootstrap to {min(math.ceil(10 / level - 1e-9) - 1, limits.MAX_REPLICATES)}"
    if not math.isnan(test.p_value):  # or else only the bootstrap can decide, whatever it costs
        decided = (
            f"The asymptotic p-value of {test.p_value:.2g} decided {name}. That p-value may be too inaccurate to "
            "settle the test, but"
        )
        try:
            Simulator.of(view_of(test.fit))
        except InputError as error:
            return _noted(test, f"{decided} this model cannot be bootstrapped. {error}")
        if not most:
            return _noted(test, f"{decided} the bootstrap was skipped because of its cost. To run it, {remedy}.")
    most = most or counts[0]
    procedure = dataclasses.replace(procedure, exact_above=test.statistic)
    test = with_bootstrap(test, procedure, most, level, executor, counts[0])
    was_cut_short = len(test.bootstrap_statistics) + test.bootstrap_failed == most < counts[-1]
    if was_cut_short and (test.bootstrap_statistics >= test.statistic).any():
        return _noted(test, f"To limit its cost, {name} had only {most} bootstrap replicates. For more, {remedy}.")
    return test


def _noted(test: OrderTest, note: str) -> OrderTest:
    return dataclasses.replace(test, notes=(*test.notes, note))


def deciding_p_value(test: OrderTest) -> float:
    return test.p_value if test.bootstrap_p_value is None else test.bootstrap_p_value


def evidence(test: OrderTest) -> dict[str, object]:
    bootstrap_p_value = math.nan if test.bootstrap_p_value is None else test.bootstrap_p_value
    if not math.isnan(bootstrap_p_value):
        decided_by = "bootstrap"
    elif not math.isnan(test.p_value):
        decided_by = "asymptotic"
    else:
        decided_by = "undecided"
    return {
        "statistic": test.statistic,
        "p_value": test.p_value,
        "bootstrap_p_value": bootstrap_p_value,
        "decided_by": decided_by,
    }


def _criteria(fit: Fit) -> dict[str, object]:
    return {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}


def why_stop(fit: Fit, max_components: int) -> str | None:
    if fit.components == max_components:
        return f"The search stopped at max_components = {max_components}; more were not tested."
    if len(fit.centers) < limits.CENTERS_PER_COMPONENT * (fit.components + 1):
        return f"{len(fit.centers)} centres are too few to test for {fit.components + 1} components."
    if all_or_nothing_components(view_of(fit).estimate):
        return (
            f"The search stopped at {fit.components} components, because one holds centres with no events or only "
            "events. The tests need every component's mean to be finite. To fit more, state the number of components."
        )
    return None
