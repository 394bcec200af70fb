"""The parametric bootstrap, and the rules that stop it early."""

import dataclasses
import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from scipy import stats

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate, one_component, with_components
from lgmm_ppl.estimation.profile import ascend
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import integrate
from lgmm_ppl.model.outcomes import as_observed, simulate_outcomes
from lgmm_ppl.order.statistic import Procedure, compute_statistic
from lgmm_ppl.support.executors import Executor, run_tasks
from lgmm_ppl.support.progress import progress_bar

_LEAST_EXCEEDANCES = 10  # Besag and Clifford's (1991) h; the p-value's relative error is then about a third
_LARGEST_SCORE = 6.0  # in standard errors. A choice
_BATCH = 4  # replicates in one task for an executor


@dataclass(frozen=True, eq=False)
class Replicator:
    """Simulates from the fitted null, and computes the statistic again."""

    null: Estimate
    procedure: Procedure

    @classmethod
    def of(cls, null: Estimate, procedure: Procedure) -> "Replicator":
        """Refuses a model that cannot be simulated from."""
        _check_generative(null)
        return cls(null, procedure)

    def simulate(self, replicate: int) -> Likelihood:
        """New centre effects and outcomes on the user's own design. The seed belongs to the replicate."""
        for_gamma, for_outcome = np.random.SeedSequence([self.procedure.seed, replicate]).generate_state(2).tolist()
        at = self.null.integral
        values = at.parameterization.decode(at.position, at.hyper)[0]
        gamma = at.parameterization.draw_gamma(values, at.hyper, len(at.masses), for_gamma)
        return _with_new_outcomes(self.null, gamma, for_outcome)

    def __call__(self, replicates: range) -> list[float]:
        return [self._statistic(replicate) for replicate in replicates]

    def _statistic(self, replicate: int) -> float:
        """NaN if the replicate cannot be fitted, as under separation."""
        try:
            null = with_components(_one_component_near(self.null, self.simulate(replicate)), self.null.components)
            statistic = compute_statistic(null, self.procedure)
        except (InputError, np.linalg.LinAlgError):
            return math.nan
        return statistic.value if statistic.converged else math.nan


def _with_new_outcomes(null: Estimate, gamma: np.ndarray, seed: int) -> Likelihood:
    at, traced, data = null.integral, null.likelihood.traced, null.likelihood.data
    y = simulate_outcomes(traced, data, at.parameterization.decode(at.position, at.hyper)[0], gamma, seed)
    return null.likelihood.with_outcomes(as_observed(traced, data, y, seed))


def _check_generative(null: Estimate) -> None:
    """The score has mean 0 in data from the model. It fails if `sample` ignores what `log_prob` knows."""
    at = null.integral
    gamma = float(at.mixture.weights @ at.mixture.means)
    _, scores, in_gamma, _ = _with_new_outcomes(null, np.full(len(at.masses), gamma), 0).pooled(at.curves.theta, gamma)
    se = math.sqrt(max(abs(in_gamma.sum()), scores[:, -1] @ scores[:, -1] / 2))
    if abs(scores[:, -1].sum()) > _LARGEST_SCORE * se:
        raise InputError(
            "Outcomes simulated from the model do not follow its own likelihood, so it cannot be bootstrapped. "
            "This happens when censoring is in log_prob but not in sample: see models/weibull.py."
        )


def _one_component_near(null: Estimate, likelihood: Likelihood) -> Estimate:
    """A replicate's one-component fit, started from that of the data. Near an sd of 0 it is fitted from scratch."""
    gaussian, top = null.gaussian, null.gaussian.solution.point
    at = top.integral
    if at.mixture.sds[0] > gaussian.detectable_sd:
        curves = Curves(likelihood, at.curves.theta, tolerance_factor=at.rough_if_costly().curves.tolerance_factor)
        start = integrate(curves, at.parameterization, at.hyper, at.position)
        found = ascend(start, top.space, gaussian.theta_scale, likelihood.costs.theta_tolerance)
        if found.converged and found.point.integral.mixture.sds[0] > gaussian.detectable_sd:
            return Estimate(null.settings, dataclasses.replace(gaussian, solution=found), found)
    return one_component(likelihood, null.settings)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    statistics: np.ndarray  # of the replicates that could be fitted
    failed: int
    p_value: float
    se: float


def run_bootstrap(
    replicator: Replicator, observed: float, most: int, alpha: float | None, executor: Executor | None, clear: int = 0
) -> Bootstrap:
    """Stops once so many replicates have reached `observed` that p <= alpha has become impossible, or once none of the
    first `clear` has.

    Replicates count in their own order, so the result does not depend on the workers. With alpha None, all run.
    """
    enough = math.inf if alpha is None else max(_LEAST_EXCEEDANCES, math.floor(alpha * (most + 1) + 1e-9))
    size = 1 if executor is None else _BATCH
    batches = [range(start, min(start + size, most)) for start in range(0, most, size)]
    statistics, exceeded, failed = [], 0, 0
    with closing(run_tasks(replicator, batches, executor)) as results, progress_bar("Bootstrap", most) as bar:
        for value in (value for batch in results for value in batch):
            bar.update()
            if math.isnan(value):
                failed += 1
                continue
            statistics.append(value)
            exceeded += value >= observed
            if exceeded >= enough or (exceeded == 0 and len(statistics) == clear):
                break
    count = len(statistics)
    if count == 0:
        return Bootstrap(np.zeros(0), failed, math.nan, math.nan)
    last = int(exceeded >= enough)  # the replicate that stops a run always exceeds, and so says nothing
    p_value = sequential_p_value(exceeded - last, count - last, clear)
    return Bootstrap(np.array(statistics), failed, p_value, math.sqrt(p_value * (1 - p_value) / count))


def sequential_p_value(exceeded: int, count: int, clear: int) -> float:
    """The null's chance of at most so many exceedances in `count` replicates, or of none in the first `clear`.

    Under the null a replicate's chance of exceeding is uniform. After `clear` that did not, it is Beta(1, clear + 1).
    """
    plain = (exceeded + 1) / (count + 1)
    if not 0 < clear < count:
        return plain
    return plain + float(stats.betabinom.sf(exceeded, count - clear, 1, clear + 1)) / (clear + 1)
