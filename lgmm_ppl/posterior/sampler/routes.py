"""Sample by the fastest route that matches the true density.

tables: NUTS on the expanded curves. corrected: the same, with each move accepted or rejected against the rows.
rows: NUTS on the rows.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from lgmm_ppl.estimation.estimate import GaussianFit
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.posterior.sampler import coreset
from lgmm_ppl.posterior.sampler.coordinates import Frame
from lgmm_ppl.posterior.sampler.nuts import Chains, Sampler, run_chains
from lgmm_ppl.posterior.sampler.recovery import Recovered, recover
from lgmm_ppl.posterior.sampler.target import Rule, Target, build_target
from lgmm_ppl.support.threads import thread_map

# The sd of the log importance weights bounds the bias of any posterior mean, in units of its posterior sd.
LARGEST_MISMATCH = 0.1
_CORRECTABLE_MISMATCH = 0.7  # about 60% of moves are still accepted
_NODES = (5, 9, 17, 33, 65)
_FEW_PAIRS = 200  # of a centre and a component; with fewer, the second rule costs no more than the first
_CHECKED_DRAWS, _TRIAL_DRAWS = 32, 12
_STEP_COST = 2000  # of NUTS itself, in evaluations of a curve


class Check(NamedTuple):
    """Some positions, and the true log-likelihood at each."""

    positions: np.ndarray
    logliks: np.ndarray

    @classmethod
    def at(cls, mode: Integral, positions: np.ndarray) -> "Check":
        return cls(positions, np.array(list(thread_map(lambda position: mode.moved(position).loglik, list(positions)))))

    def mismatch(self, logliks: np.ndarray) -> float:
        """The sd of the log importance weights that would turn a density with these values into the true one."""
        return float(np.nan_to_num(np.std(self.logliks - logliks, ddof=1), nan=np.inf))


@dataclass(frozen=True, eq=False)
class Plan:
    route: str
    modes: list[Mode]
    target: Target
    subset: coreset.Coreset | None = None

    @property
    def exact(self) -> Target:
        return self.target._replace(rows=self.modes[0].integral.curves.likelihood.data)

    def recover(self, positions: np.ndarray, seed: int = 0) -> Recovered:
        target = self.target if self.route == "tables" else self.exact
        return recover(self.modes[0].integral.parameterization, target, positions, seed)


@dataclass(frozen=True, eq=False)
class Run:
    plan: Plan
    statistics: dict[str, np.ndarray]  # (chains, draws)
    positions: np.ndarray  # (chains, draws, position)
    work: float  # in evaluations of a curve or a row

    @functools.cached_property
    def check(self) -> Check:
        """It costs many passes over the rows, so a run that is to be repeated anyway goes without."""
        positions = np.concatenate(self.positions)
        chosen = np.linspace(0, len(positions) - 1, _CHECKED_DRAWS).astype(int)
        return Check.at(self.plan.modes[0].integral, positions[chosen])

    @functools.cached_property
    def mismatch(self) -> float:
        found, subset = self.plan.recover(self.check.positions), self.plan.subset
        if subset is None or self.plan.route != "tables":
            return self.check.mismatch(found.total)
        return self.check.mismatch(found.loglik[:, subset.centers] @ subset.weights)


def first_plan(modes: list[Mode], gaussian: GaussianFit, sampler: Sampler, rng: np.random.Generator) -> Plan:
    """A poor expansion can be unbounded, and chains would waste minutes on it. Try it on Laplace's approximation."""
    mode = modes[0].integral
    nodes = _NODES[len(mode.masses) * mode.parameterization.components < _FEW_PAIRS]
    target = build_target(mode, gaussian)._replace(rule=Rule.of(nodes))
    plan = _plan_by(Check.at(mode, _laplace_draws(modes[:1], _TRIAL_DRAWS, 1.0, rng)), modes, target)
    if plan.route == "rows" or len(mode.masses) < coreset.LEAST_CENTERS:
        return plan
    # The first subset knows only the modes' surroundings. A short run on it shows where else the posterior lies.
    near = _laplace_draws(modes, coreset.TRAINING_DRAWS, 2.0, rng)
    logliks = recover(mode.parameterization, plan.target, near).loglik
    pilot = Plan("tables", modes, plan.target, coreset.choose(logliks))
    positions = _chains(pilot, sampler._replace(draws=coreset.TRAINING_DRAWS), rng).positions[:, :: sampler.chains]
    visited = recover(mode.parameterization, plan.target, np.concatenate(positions)).loglik
    return Plan(plan.route, modes, plan.target, coreset.choose(np.vstack([logliks[::3], visited])))


def better_plan(run: Run) -> Plan | None:
    """If the draws show that their plan misses the true density, they choose another."""
    if run.mismatch < LARGEST_MISMATCH:
        return None
    plan, better = run.plan, _plan_by(run.check, run.plan.modes, run.plan.target)
    is_same = (better.route, len(better.target.rule.nodes)) == (plan.route, len(plan.target.rule.nodes))
    return None if is_same and plan.subset is None else better


def _plan_by(check: Check, modes: list[Mode], target: Target) -> Plan:
    """Take more nodes while they change the density. What mismatch is then left is the expansion's."""
    parameterization = modes[0].integral.parameterization
    logliks = recover(parameterization, target, check.positions).total
    for nodes in (count for count in _NODES if count > len(target.rule.nodes)):
        if check.mismatch(logliks) < LARGEST_MISMATCH / 2:
            break
        finer = target._replace(rule=Rule.of(nodes))
        found = recover(parameterization, finer, check.positions).total
        if np.std(found - logliks) < LARGEST_MISMATCH / 5:
            break
        target, logliks = finer, found
    mismatch = check.mismatch(logliks)
    # A rare large error costs the correction a few rejections. Only a usual one calls for the slow route.
    usual = stats.median_abs_deviation(check.logliks - logliks, scale="normal")
    return Plan(_route(mismatch if mismatch < LARGEST_MISMATCH else max(usual, LARGEST_MISMATCH)), modes, target)


def _route(mismatch: float) -> str:
    return "tables" if mismatch < LARGEST_MISMATCH else "corrected" if mismatch < _CORRECTABLE_MISMATCH else "rows"


def _laplace_draws(modes: list[Mode], count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
    around = (modes[i % len(modes)] for i in range(count))
    return np.array([m.integral.position + spread * m.root @ rng.standard_normal(len(m.root)) for m in around])


def _chains(plan: Plan, sampler: Sampler, rng: np.random.Generator) -> Chains:
    """Each lesser mode starts one chain."""
    modes, top = plan.modes, plan.modes[0].integral
    sites = top.parameterization.layout.split(top.position)
    is_plain = np.allclose([sites["means"], np.exp(sites["sds"])], top.mixture[1:])
    frames = [
        Frame(mode.integral.position, mode.root, bool(is_plain) and len(sites["means"]) == 2, len(top.masses))
        for mode in ([modes[0]] * (sampler.chains - len(modes)) + modes)[: sampler.chains]
    ]
    moved_on = plan.target if plan.subset is None else coreset.reduced(plan.target, plan.subset)
    targets = {"tables": (moved_on, None), "corrected": (moved_on, plan.exact), "rows": (plan.exact, None)}
    return run_chains(top.parameterization, frames, *targets[plan.route], sampler, rng)


def sample(plan: Plan, sampler: Sampler, rng: np.random.Generator) -> Run:
    mode, chains = plan.modes[0].integral, _chains(plan, sampler, rng)
    nodes, rows = mode.parameterization.components * len(plan.target.rule.nodes), mode.curves.likelihood.n_rows
    curves = rows if plan.route == "rows" else len(mode.masses) if plan.subset is None else coreset.SIZE
    corrections = sampler.chains * sampler.draws * sampler.thinning * nodes * rows * (plan.route == "corrected")
    work = chains.steps * (nodes * curves + _STEP_COST) + corrections
    return Run(plan, chains.statistics, chains.positions, work)
