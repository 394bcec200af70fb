"""The parametric bootstrap, stopped early by Besag and Clifford's rule."""

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate, Settings, one_component, with_components
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.rows import Likelihood
from lgmm_ppl.model.outcomes import as_observed, simulate_outcomes
from lgmm_ppl.order.statistic import Procedure, compute_statistic
from lgmm_ppl.support.executors import Executor, run_tasks
from lgmm_ppl.support.progress import progress_bar

_LEAST_EXCEEDANCES = 10
_BATCH = 4  # replicates in one task for an executor


@dataclass(frozen=True, eq=False)
class Replicator:
    """The fitted null, reduced to what a worker needs."""

    likelihood: Likelihood
    parameterization: Parameterization
    hyper: Hyperparameters
    position: np.ndarray
    settings: Settings
    procedure: Procedure

    @classmethod
    def of(cls, null: Estimate, procedure: Procedure) -> "Replicator":
        at = null.integral
        return cls(null.likelihood, at.parameterization, at.hyper, at.position, null.settings, procedure)

    def simulate(self, replicate: int) -> Likelihood:
        """New centre effects and outcomes on the user's own design. The seed belongs to the replicate."""
        for_gamma, for_outcome = np.random.SeedSequence([self.procedure.seed, replicate]).generate_state(2).tolist()
        traced, data = self.likelihood.traced, self.likelihood.data
        values = self.parameterization.decode(self.position, self.hyper)[0]
        gamma = self.parameterization.draw_gamma(values, self.hyper, data.n_centers, for_gamma)
        y = simulate_outcomes(traced, data, values, gamma, for_outcome)
        return self.likelihood.with_outcomes(as_observed(traced, data, y, for_outcome))

    def __call__(self, replicates: range) -> list[float]:
        return [self._statistic(replicate) for replicate in replicates]

    def _statistic(self, replicate: int) -> float:
        """NaN if the replicate cannot be fitted, as under separation."""
        try:
            null = with_components(
                one_component(self.simulate(replicate), self.settings), self.parameterization.components
            )
            statistic = compute_statistic(null, self.procedure)
        except (InputError, np.linalg.LinAlgError):
            return math.nan
        return statistic.value if statistic.converged else math.nan

    def check_generative(self) -> None:
        """The score has mean 0 in data from the model. It fails if `sample` ignores what `log_prob` knows."""
        data, traced = self.likelihood.data, self.likelihood.traced
        values = self.parameterization.decode(self.position, self.hyper)[0]
        gamma = float(values["weights"] @ values["means"])
        y = simulate_outcomes(traced, data, values, np.full(data.n_centers, gamma), 0)
        simulated = self.likelihood.with_outcomes(as_observed(traced, data, y, 0))
        _, scores, in_gamma, _ = simulated.pooled(self.position[: self.parameterization.theta_size], gamma)
        if abs(scores[:, -1].sum()) > 6 * math.sqrt(max(abs(in_gamma.sum()), scores[:, -1] @ scores[:, -1] / 2)):
            raise InputError(
                "Outcomes simulated from the model do not follow its own likelihood, so it cannot be bootstrapped. "
                "This happens when censoring is in log_prob but not in sample: see models/weibull.py."
            )


def replicate_work(null: Estimate) -> int:
    """About in proportion to a replicate's time: the cells of its tables, for each component that is split."""
    at = null.integral
    return null.components * (len(at.masses) * len(at.grid.nodes) + null.likelihood.n_rows * len(at.curves.panels))


@dataclass(frozen=True, eq=False)
class Bootstrap:
    statistics: np.ndarray  # of the replicates that could be fitted
    failed: int
    p_value: float
    se: float


def run_bootstrap(
    replicator: Replicator, observed: float, most: int, alpha: float | None, executor: Executor | None
) -> Bootstrap:
    """Stops once so many replicates have reached `observed` that p <= alpha has become impossible.

    Replicates count in their own order, so the result does not depend on the workers. With alpha None, all run.
    """
    replicator.check_generative()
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
            if exceeded >= enough:
                break
    count = len(statistics)
    if count == 0:
        return Bootstrap(np.zeros(0), failed, math.nan, math.nan)
    p_value = exceeded / count if exceeded >= enough else (exceeded + 1) / (count + 1)
    return Bootstrap(np.array(statistics), failed, p_value, math.sqrt(p_value * (1 - p_value) / count))
