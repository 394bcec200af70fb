"""Choose what NUTS runs on, and measure how far that is from the true density.

tables     NUTS on the expanded curves.
corrected  The same, with each move accepted or rejected against the rows.
rows       NUTS on the rows, for a posterior that is far from normal in theta, as under separation.
"""

import functools
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy import stats

from lgmm_ppl.estimation.estimate import GaussianFit
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.parameterization import Parameterization
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.posterior.sampler import coreset
from lgmm_ppl.posterior.sampler.coordinates import Frame, position_at
from lgmm_ppl.posterior.sampler.nuts import Nuts, Sampler
from lgmm_ppl.posterior.sampler.recovery import Recovered, recover
from lgmm_ppl.posterior.sampler.target import Target, build_target, log_density, rules
from lgmm_ppl.support.compilation import Kernel, compiled
from lgmm_ppl.support.threads import thread_map

# A mismatch is the sd of the log importance weights, estimated from a few draws. A posterior mean is off by at most
# about that many posterior sds.
USABLE_MISMATCH = 4.0  # up to here the draws are nearer the truth than the plug-in answer: see `benchmarks.approximate`
# The other limits are choices.
SMALL_MISMATCH = 0.3  # a bias of so many sds lowers a 95% interval's coverage to 94%
LARGEST_MISMATCH = 0.1  # without a warning
_NEGLIGIBLE_MISMATCH = 0.04  # for the quadrature or the expansion alone
_CORRECTABLE_MISMATCH = 0.7  # about 60% of moves are still accepted
_FALSE_MODE = 5.0  # in log density
_TRIAL_DRAWS = 12  # exact evaluations before sampling
_CHECKED_AT_ONCE = 8  # exact evaluations after it, in each round
_CHECKING_ROUNDS = 4  # at most, and half as many if they would cost more than the next
_CHECKED_INTEGRALS = 150_000  # over units and periods
_DOUBT = (0.5, 3.0)  # the sd of 8 normal values is within these multiples of its estimate, with a chance of 99%
_START_SPREAD = 1.5  # times Laplace's sds, so that R-hat compares chains that began apart
_PILOT_DRAWS = 384  # in each of two chains

# Work is counted in evaluations of one curve or row at one node. Each takes roughly 15 ns.
_STEP_WORK = 2000  # of NUTS itself
_MOST_ROW_WORK = 2e9  # for one run of the default length
_USUAL_ITERATIONS = 5200  # in that run
_USUAL_STEPS = 10  # in each iteration


@dataclass(frozen=True, eq=False)
class Check:
    """Some positions, and the true log-likelihood at each. That costs passes over the rows, so it waits until asked."""

    mode: Integral
    positions: np.ndarray
    known: tuple[float, ...] = ()  # the log-likelihoods at the first positions

    @functools.cached_property
    def logliks(self) -> np.ndarray:
        mode = self.mode.rough_if_costly().without_gradients()
        further = list(self.positions[len(self.known) :])
        return np.array([*self.known, *thread_map(lambda position: mode.moved(position).loglik, further)])

    def extended(self, positions: np.ndarray) -> "Check":
        return Check(self.mode, np.vstack([self.positions, positions]), tuple(self.logliks))

    def mismatch(self, logliks: np.ndarray) -> float:
        """The sd of the log importance weights that would turn a density with these values into the true one."""
        log_weights = self.logliks - logliks
        return float(np.nan_to_num(np.std(log_weights, ddof=1), nan=np.inf))


@dataclass(frozen=True, eq=False)
class Plan:
    """What NUTS is to run on."""

    route: str  # one of the three above
    modes: list[Mode]  # heaviest first
    target: Target
    subset: coreset.Coreset | None = None  # the centres that stand in for all, if there are very many

    @property
    def mode(self) -> Integral:
        return self.modes[0].integral

    @property
    def exact(self) -> Target:
        """The target that traces the rows."""
        return self.target._replace(rows=self.mode.curves.likelihood.data)

    @property
    def nodes(self) -> int:
        """For each centre, over all the components."""
        return self.mode.parameterization.components * len(self.target.rule.nodes)

    def recover(self, positions: np.ndarray, seed: int = 0) -> Recovered:
        target = self.target if self.route == "tables" else self.exact
        return recover(self.mode.parameterization, target, positions, seed)


@dataclass(frozen=True, eq=False)
class Run:
    """The chains of one plan."""

    plan: Plan
    statistics: dict[str, np.ndarray]  # (chains, draws)
    positions: np.ndarray  # (chains, draws, position)
    work: float  # in evaluations of one curve or row at one node

    def spaced(self, count: int) -> np.ndarray:
        """So many of the draws, evenly spaced."""
        positions = np.concatenate(self.positions)
        return positions[np.linspace(0, len(positions) - 1, count).astype(int)]

    @functools.cached_property
    def check(self) -> Check:
        """At more and more of the draws, until it is clear where the mismatch stands among its limits."""
        mode = self.plan.mode
        positions = self.spaced(_CHECKED_AT_ONCE * _CHECKING_ROUNDS)
        is_costly = len(positions) * mode.curves.likelihood.costs.integrals > _CHECKED_INTEGRALS
        rounds = _CHECKING_ROUNDS // 2 if is_costly else _CHECKING_ROUNDS
        check = Check(mode, positions[::_CHECKING_ROUNDS])
        for start in range(1, rounds):
            _, as_seen = self.logliks(check.positions)
            low, high = np.multiply(_DOUBT, check.mismatch(as_seen))
            if not any(low < limit < high for limit in (LARGEST_MISMATCH, SMALL_MISMATCH, USABLE_MISMATCH)):
                break
            check = check.extended(positions[start::_CHECKING_ROUNDS])
        return check

    def logliks(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Summed over all the centres, and as the chains saw them."""
        found = self.plan.recover(positions)
        subset = self.plan.subset
        if subset is None or self.plan.route != "tables":
            return found.total, found.total
        return found.total, subset.total(found.loglik, positions - self.plan.mode.position)

    @functools.cached_property
    def mismatch(self) -> float:
        """Between the density that the chains saw and the true one."""
        # Draws far above the true mode are at a false one of the tables, where the true density is slow to compute.
        if self.plan.target.units is not None and np.max(self.statistics["lp"]) > self.plan.mode.value + _FALSE_MODE:
            return np.inf
        _, as_seen = self.logliks(self.check.positions)
        return self.check.mismatch(as_seen)


def first_plan(modes: list[Mode], gaussian: GaussianFit, sampler: Sampler, rng: np.random.Generator) -> Plan:
    """The plan that suits draws from Laplace's approximation."""
    mode = modes[0].integral
    plan = Plan("tables", modes, build_target(mode, gaussian))
    trials = _laplace_draws(modes[:1], _TRIAL_DRAWS, spread=1.0, rng=rng)
    plan = _suited(plan, Check(mode, trials))
    if plan.route == "rows" or len(mode.masses) < coreset.LEAST_CENTERS:
        return plan
    # So far only the modes' surroundings are known. A short run shows where else the posterior lies.
    pilot_plan = _with_subset(replace(plan, route="tables"), None, rng)
    pilot = sample(pilot_plan, sampler._replace(draws=_PILOT_DRAWS, chains=2), rng)
    return _with_subset(plan, pilot, rng)


def better_plan(run: Run, rng: np.random.Generator) -> Plan | None:
    """If the draws show that their plan misses the true density, the one that suits them, unless it is the same."""
    if not LARGEST_MISMATCH <= run.mismatch < np.inf:
        return None
    better = _suited(run.plan, run.check)
    of_all, as_seen = run.logliks(run.check.positions)
    if np.std(of_all - as_seen) > run.check.mismatch(of_all):  # most of the error is the coreset's
        return _with_subset(better, run, rng)
    if better.route == run.plan.route and better.nodes == run.plan.nodes:
        return None
    return better


def _suited(plan: Plan, check: Check) -> Plan:
    """With the fewest nodes that match the finest rule, and the route for what mismatch the expansion then leaves."""
    parameterization = plan.mode.parameterization
    can_trace = plan.target.units is None
    choices = [rule for rule in rules(plan.mode) if len(rule.nodes) >= len(plan.target.rule.nodes)]

    @functools.cache
    def logliks(choice: int) -> np.ndarray:
        return recover(parameterization, plan.target._replace(rule=choices[choice]), check.positions).total

    if can_trace and check.mismatch(logliks(0)) < 0.7 * LARGEST_MISMATCH:  # no other rule need be compiled
        return replace(plan, route="tables")

    finest = len(choices) - 1
    choice = finest
    for coarser in range(finest):
        if np.std(logliks(coarser) - logliks(finest)) < _NEGLIGIBLE_MISMATCH:
            choice = coarser
            break
    plan = replace(plan, target=plan.target._replace(rule=choices[choice]))

    row_work = _USUAL_ITERATIONS * plan.nodes * plan.mode.curves.likelihood.n_rows
    tolerated = LARGEST_MISMATCH if row_work <= _MOST_ROW_WORK else _CORRECTABLE_MISMATCH
    if not can_trace or check.mismatch(logliks(choice)) < tolerated:
        return replace(plan, route="tables")
    # The rows are traced on the same nodes, so they mend the expansion's error and not the rule's.
    errors = recover(parameterization, plan.exact, check.positions).total - logliks(choice)
    return replace(plan, route=_route(errors, row_work))


def _route(errors: np.ndarray, row_work: float) -> str:
    """`row_work` is that of correcting a run. Past its limit a moderate mismatch is left, and the user is told."""
    if np.std(errors, ddof=1) < _NEGLIGIBLE_MISMATCH:
        return "tables"
    # A rare large error costs the correction a few rejections. Only a usual one calls for the slow route.
    if stats.median_abs_deviation(errors, scale="normal") < _CORRECTABLE_MISMATCH:
        return "corrected" if row_work <= _MOST_ROW_WORK else "tables"
    return "rows" if _USUAL_STEPS * row_work <= _MOST_ROW_WORK else "corrected"


def _with_subset(plan: Plan, run: Run | None, rng: np.random.Generator) -> Plan:
    """With a coreset that matches all the centres widely around the modes, and wherever a run went."""
    count = 3 * coreset.size(plan.modes[0]) // 2
    if run is None:
        positions = _laplace_draws(plan.modes, count, spread=2.0, rng=rng)
    else:
        around_modes = _laplace_draws(plan.modes, count // 3, spread=2.0, rng=rng)
        positions = np.vstack([around_modes, run.spaced(count)])
    logliks = recover(plan.mode.parameterization, plan.target, positions).loglik
    return replace(plan, subset=coreset.choose(plan.modes[0], positions, logliks))


def _laplace_draws(modes: list[Mode], count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
    """From each mode's approximation in turn."""
    return np.concatenate([modes[i % len(modes)].draws(1, spread, rng) for i in range(count)])


def sample(plan: Plan, sampler: Sampler, rng: np.random.Generator) -> Run:
    """Run the chains, which start apart around their modes."""
    parameterization = plan.mode.parameterization
    frames = _frames(plan, sampler.chains)
    if plan.route == "rows":
        target = plan.exact
    elif plan.subset is None:
        target = plan.target
    else:
        target = coreset.reduced(plan.target, plan.subset)
    moved_on = [(frame, target) for frame in frames]
    corrected_by = None
    if plan.route == "corrected":
        exact = plan.exact
        corrected_by = [(frame, exact) for frame in frames]

    key = (parameterization, sampler.warmup, sampler.tree_depth)
    nuts, placed = parameterization.traced.once(("nuts", key), lambda: _kernels(parameterization, sampler))
    starts = _START_SPREAD * rng.standard_normal((len(frames), len(plan.mode.position)))
    chains = nuts.run(starts, moved_on, sampler, rng, corrected_by)

    # From each chain's own coordinates back to positions
    by_chain = [placed(frame, z) for frame, z in zip(frames, chains.z, strict=True)]
    positions, log_volumes = map(np.stack, zip(*by_chain, strict=True))
    # A coreset's log-likelihood matches that of all the centres only up to a constant.
    constant = plan.mode.loglik - target.counts @ target.log_scales
    statistics = chains.statistics | {"lp": chains.statistics["lp"] - log_volumes + constant}

    rows = plan.mode.curves.likelihood.n_rows
    evaluated = rows if plan.route == "rows" else len(target.counts)
    work = chains.steps * (plan.nodes * evaluated + _STEP_WORK)
    if plan.route == "corrected":
        work += sampler.chains * sampler.iterations * plan.nodes * rows
    return Run(plan=plan, statistics=statistics, positions=positions, work=work)


def _frames(plan: Plan, chains: int) -> list[Frame]:
    """One for each chain. Each lesser mode starts one chain, and the heaviest starts the rest."""
    top = plan.mode
    sites = top.parameterization.layout.split(top.position)
    # A prior that bounds or orders the means or the sds gives them other coordinates than these.
    is_plain = np.allclose([sites["means"], np.exp(sites["sds"])], [top.mixture.means, top.mixture.sds])
    by_moments = bool(is_plain) and len(sites["means"]) == 2
    modes = [plan.modes[0]] * (chains - len(plan.modes)) + plan.modes
    return [
        Frame(origin=mode.integral.position, root=mode.root, by_moments=by_moments, centers=len(top.masses))
        for mode in modes[:chains]
    ]


def _kernels(parameterization: Parameterization, sampler: Sampler) -> tuple[Nuts, Kernel]:
    """NUTS in a frame's coordinates z, and the map from a chain's z to its positions."""

    def in_frame(z: jax.Array, arguments: tuple[Frame, Target]) -> jax.Array:
        frame, target = arguments
        position, log_volume = position_at(parameterization.layout, frame, z)
        return log_density(parameterization, position, target) + log_volume

    placed = jax.vmap(functools.partial(position_at, parameterization.layout), (None, 0))
    return Nuts(in_frame, sampler.warmup, sampler.tree_depth), compiled(placed, runs_often=False)
