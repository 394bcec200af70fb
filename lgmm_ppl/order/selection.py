"""`select_order`: the sequence of tests."""

import dataclasses
import math
from typing import Unpack

import pandas as pd

from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.errors import InputError, check_between, check_count, quiet, warn, without
from lgmm_ppl.fitting.fit import fit as fit_model
from lgmm_ppl.fitting.fit import refit
from lgmm_ppl.fitting.options import FitOptions, check_option_names
from lgmm_ppl.fitting.result import Fit, estimate_of
from lgmm_ppl.order.bootstrap import Replicator, replicate_work
from lgmm_ppl.order.result import OrderSelection, OrderTest
from lgmm_ppl.order.statistic import Procedure
from lgmm_ppl.order.testing import REFITTED, asymptotic_test, has_few_centers, with_bootstrap
from lgmm_ppl.support import limits
from lgmm_ppl.support.executors import Executor, check_executor

# The asymptotic p-value is in doubt between these multiples of the level. It runs about 2 times too small for one
# component and some 4 times too large for three.
_DOUBT = (0.1, 5.0)
MAX_ORDER = 5
_MOST_WORK = 1.2e8  # of a default bootstrap: a few minutes of one core if no replicate stops it early


def select_order(
    formula: str,
    data: Data,
    alpha: float = 0.05,
    *,
    max_components: int = MAX_ORDER,
    halve_alpha: bool = False,
    bootstrap: int | None = None,
    executor: Executor | None = None,
    **options: Unpack[FitOptions],
) -> OrderSelection:
    """Test 1 against 2 components, 2 against 3, and so on, and keep the first order that is not rejected.

    This is section 4.3 of the paper. A test whose asymptotic p-value is in doubt, or not valid, is bootstrapped.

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
        The most replicates for one test. The default is 10 / level - 1 (199 at 5%), and fewer or none on large data,
        with a warning if none. A stated number is always honoured, and 0 gives the paper's procedure.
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
    check_between("alpha", alpha)
    check_count("max_components", max_components, 1, limits.MAX_COMPONENTS)
    check_count("bootstrap", 0 if bootstrap is None else bootstrap, 0, limits.MAX_REPLICATES)
    check_executor(executor)
    if "components" in options:
        raise InputError("The number of components is what is being chosen. Set max_components, or use lgmm.fit.")
    check_option_names(options)
    with quiet():
        fit = fit_model(formula, data, 1, **options)
    fits: list[Fit] = []
    tests: list[OrderTest] = []
    rows, notes = [], []
    while (limit := why_stop(fit, max_components)) is None:
        level = alpha / 2**fit.components if halve_alpha else alpha
        test = decided_test(fit, level, bootstrap, executor)
        if math.isnan(deciding_p_value(test)):
            raise InputError(f"The order cannot be chosen. {' '.join(test.notes)} Or state the number of components.")
        rejected = deciding_p_value(test) <= level
        fits, tests = [*fits, test.fit], [*tests, test]
        rows.append({**_criteria(test.fit), **evidence(test), "level": level, "rejected": rejected})
        notes += without(test.notes, REFITTED)
        if not rejected:
            break
        fit = refit(test.fit, fit.components + 1)
    else:
        fits.append(fit)
        rows.append(_criteria(fit))
        notes.append(limit)
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="components"), _COLUMNS)
    warn((*fits[-1].notes, *notes))
    return OrderSelection(fits[-1], table, tuple(tests), tuple(fits), tuple(notes))


_COLUMNS = ["loglik", "aic", "bic", "statistic", "p_value", "bootstrap_p_value", "decided_by", "level", "rejected"]


def decided_test(fit: Fit, level: float, bootstrap: int | None, executor: Executor | None) -> OrderTest:
    """The asymptotic test, and the bootstrap too unless the decision is already clear."""
    most = _replicates(10, level) if bootstrap is None else bootstrap
    if most and 1 / (most + 1) > level:
        raise InputError(
            f"{most} replicates can never reject at level {level:g}. Use {math.ceil(1 / level) - 1} or more."
        )
    procedure = Procedure(seed=estimate_of(fit).settings.seed)
    test = asymptotic_test(fit, procedure)
    low, high = (level * multiple for multiple in _DOUBT)
    is_clear = test.p_value < (low / 10 if has_few_centers(estimate_of(test.fit)) else low) or test.p_value > high
    if is_clear or not most:
        return test
    if bootstrap is None and (instead := _why_no_bootstrap(test, level)):
        note = f"The asymptotic p-value of {test.p_value:.2g} decided the test of {fit.components} against "
        return dataclasses.replace(test, notes=(*test.notes, f"{note}{fit.components + 1} components. {instead}"))
    return with_bootstrap(
        test, procedure, bootstrap or _affordable(test, level) or _replicates(2, level), level, executor
    )


def _replicates(exceedances: int, level: float) -> int:
    """So many that the test rejects with fewer than `exceedances` of them as large as the statistic."""
    return min(math.ceil(exceedances / level - 1e-9) - 1, limits.MAX_REPLICATES)


def _affordable(test: OrderTest, level: float) -> int:
    """The default number of replicates, or 0. It is bounded by a count of work, not a clock, so that results repeat."""
    work = replicate_work(estimate_of(test.fit))
    return next((count for count in (_replicates(n, level) for n in (10, 5)) if count * work <= _MOST_WORK), 0)


def _why_no_bootstrap(test: OrderTest, level: float) -> str | None:
    if math.isnan(test.p_value):  # nothing else can decide
        return None
    try:
        Replicator.of(estimate_of(test.fit), Procedure()).check_generative()
    except InputError as error:
        return f"It is in doubt, but there can be no bootstrap. {error}"
    if _affordable(test, level):
        return None
    count = _replicates(10, level)
    return f"It is in doubt, but data this large are bootstrapped only on request: set bootstrap to {count}."


def deciding_p_value(test: OrderTest) -> float:
    return test.p_value if test.bootstrap_p_value is None else test.bootstrap_p_value


def evidence(test: OrderTest) -> dict[str, object]:
    return {
        "statistic": test.statistic,
        "p_value": test.p_value,
        "bootstrap_p_value": math.nan if test.bootstrap_p_value is None else test.bootstrap_p_value,
        "decided_by": "asymptotic" if test.bootstrap_p_value is None else "bootstrap",
    }


def _criteria(fit: Fit) -> dict[str, object]:
    return {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}


def why_stop(fit: Fit, max_components: int) -> str | None:
    if fit.components == max_components:
        return f"The search stopped at max_components = {max_components}; more were not tested."
    if len(fit.centers) < limits.CENTERS_PER_COMPONENT * (fit.components + 1):
        return f"{len(fit.centers)} centres are too few to test for {fit.components + 1} components."
    return None
