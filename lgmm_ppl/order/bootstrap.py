"""The order test's parametric bootstrap, and the rules that stop it early."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from scipy import stats

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate, one_component, with_components
from lgmm_ppl.estimation.profile import ascend
from lgmm_ppl.fitting.simulation import Simulator
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import integrate
from lgmm_ppl.order.statistic import Procedure, compute_statistic
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.replicates import run_replicates

_LEAST_EXCEEDANCES = 10  # Besag and Clifford's (1991) h; the p-value's relative error is then about a third


def null_statistic(simulator: Simulator, procedure: Procedure, replicate: int) -> float:
    """The test's statistic, on a table simulated from the fitted null."""
    null = simulator.view.estimate
    y = simulator.draw(procedure.seed, replicate).y
    one = _one_component_near(null, null.likelihood.with_outcomes(y))
    statistic = compute_statistic(with_components(one, null.components), procedure)
    if not statistic.converged:
        raise InputError("A fit did not converge.")
    return statistic.value


def _one_component_near(null: Estimate, likelihood: Likelihood) -> Estimate:
    """A replicate's one-component fit, started from that of the data. Near an sd of 0 it is fitted from scratch.

    This saves a third of the time. It keeps the data's pooled fit, which the statistic reads only as a scale.
    """
    gaussian = null.gaussian
    top = null.gaussian.solution.point
    at = top.integral
    if at.mixture.sds[0] > gaussian.detectable_sd:
        factor = at.rough_if_costly().curves.tolerance_factor
        curves = Curves(likelihood, at.curves.theta, tolerance_factor=factor)
        start = integrate(curves, at.parameterization, at.hyper, at.position)
        found = ascend(start, top.space, gaussian.theta_scale, likelihood.costs.theta_tolerance)
        if found.converged and found.point.integral.mixture.sds[0] > gaussian.detectable_sd:
            return Estimate(null.settings, dataclasses.replace(gaussian, solution=found), found)
    return one_component(likelihood, null.settings)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What the replicates say of the observed statistic."""

    statistics: np.ndarray  # of the replicates that could be fitted
    failed: int  # the number of the others
    p_value: float
    se: float  # its Monte Carlo error


def run_bootstrap(
    statistic: Callable[[int], float],
    observed: float,
    most: int,
    alpha: float | None,
    executor: Executor | None,
    clear: int = 0,
) -> Bootstrap:
    """Stops once so many replicates have reached `observed` that p <= alpha has become impossible, or once none of the
    first `clear` has.

    Replicates count in their own order, so the result does not depend on the workers. With alpha None, all run.
    """
    enough = math.inf
    if alpha is not None:
        enough = max(_LEAST_EXCEEDANCES, math.floor(alpha * (most + 1) + 1e-9))
    statistics = []
    exceeded = 0
    failed = 0
    with closing(run_replicates(statistic, most, executor, "Bootstrap")) as outcomes:
        for outcome in outcomes:
            if (value := outcome.value) is None:
                failed += 1
                continue
            statistics.append(value)
            if value >= observed:
                exceeded += 1
            is_clear = exceeded == 0 and len(statistics) == clear
            if exceeded >= enough or is_clear:
                break

    count = len(statistics)
    if count == 0:
        return Bootstrap(statistics=np.zeros(0), failed=failed, p_value=math.nan, se=math.nan)
    if exceeded >= enough:  # the replicate that stops a run always exceeds, and so says nothing
        p_value = sequential_p_value(exceeded - 1, count - 1, clear)
    else:
        p_value = sequential_p_value(exceeded, count, clear)
    se = math.sqrt(p_value * (1 - p_value) / count)
    return Bootstrap(statistics=np.array(statistics), failed=failed, p_value=p_value, se=se)


def sequential_p_value(exceeded: int, count: int, clear: int) -> float:
    """The null's chance of at most so many exceedances in `count` replicates, or of none in the first `clear`.

    Under the null a replicate's chance of exceeding is uniform. After `clear` that did not, it is Beta(1, clear + 1).
    """
    plain = (exceeded + 1) / (count + 1)
    if not 0 < clear < count:
        return plain
    # One run in clear + 1 has none in its first `clear`. This is the chance that it then has more than `exceeded`.
    then_more = float(stats.betabinom.sf(exceeded, count - clear, 1, clear + 1))
    return plain + then_more / (clear + 1)
