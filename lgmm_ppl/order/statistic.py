"""The restricted likelihood ratio statistic for C against C + 1 components (sections 4.1 and 4.2).

For each component c of the null fit, and each of a few shares tau:

1. Split c in two, with tau fixed and each mean held in its interval D_c, and maximise the penalized likelihood.
2. Take a few EM steps with those restrictions released.

The statistic is twice the largest gain in log-likelihood over the null fit.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.em import Constraints, Problem, e_step, m_step, unconstrained
from lgmm_ppl.estimation.estimate import Estimate, Lead, finish_free, integral_at, reference_integral
from lgmm_ppl.estimation.profile import Profile
from lgmm_ppl.estimation.search import THETA_GAIN_FACTOR, em_problem_on, finish, leading_starts
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import normalized
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.order.penalty import penalty_strength
from lgmm_ppl.order.restriction import Restricted, Split, merge_mixture, parents
from lgmm_ppl.support.progress import with_progress

# All are choices.
_NEAR_PARENT = 0.6  # the share of starting means drawn from the parent, and not evenly over its interval
_LEAST_SD = 0.25  # of a daughter at a start, times its parent's
_MOST_SD = 1.6  # likewise
_WIDENING_SDS = 3.0  # of the predicted gammas, added to the outer intervals D_c
_HIGHER_MAXIMUM = 1e-3  # the gain in log-likelihood for which the null is refitted
_FINISHING_GAIN = 1.5  # allowed for what the mixture's Newton steps and the free steps add to EM's log-likelihood


@dataclass(frozen=True)
class Procedure:
    """The options of `lgmm.order_test` that concern the statistic."""

    taus: tuple[float, ...] = (0.1, 0.3, 0.5)
    starts: int = 100  # of EM, for each split
    free_steps: int = 2  # of EM, after the restricted fit
    penalty: float | None = None  # a_n; from `penalty_strength` if None
    pilots: tuple[float, ...] | None = None  # the penalty's variances; the null fit's if None
    cuts: tuple[float, ...] | None = None  # the ends of the intervals D_c, on the model's scale
    seed: int = 0
    exact_above: float = 0.0  # a split that cannot reach this statistic is left where EM ended


@dataclass(frozen=True)
class SplitFit:
    """The fit of C + 1 components for one component c and one tau."""

    split: Split
    restricted: Mixture
    released: Lead  # after the free EM steps
    loglik: float  # likewise
    converged: bool


@dataclass(frozen=True, eq=False)
class Statistic:
    """The null fit, and the fit for every split of it."""

    null: Estimate  # refitted, if a higher maximum turned up
    fits: tuple[SplitFit, ...]
    strength: float  # the a_n of those fits

    @property
    def best(self) -> SplitFit:
        return max(self.fits, key=lambda fit: fit.loglik)

    @property
    def value(self) -> float:
        """T_C = max over c and tau of 2 (l_n(full fit for c and tau) - l_n(reduced fit)): sections 4.1 and 4.2.

        It compares unpenalized likelihoods, so it can come out just below 0.
        """
        return max(0.0, 2 * (self.best.loglik - self.null.loglik))

    @property
    def converged(self) -> bool:
        return self.null.solution.converged and all(fit.converged for fit in self.fits)


def compute_statistic(null: Estimate, procedure: Procedure) -> Statistic:
    """It is computed again whenever its fits reveal a higher maximum of the null."""
    while True:
        statistic = _against(null, procedure)
        better = _better_null(statistic, procedure)
        if better is None:
            return statistic
        null = better


def _better_null(statistic: Statistic, procedure: Procedure) -> Estimate | None:
    """Merging any two neighbours of the best full fit gives starts that the null's own search may have missed."""
    null = statistic.null
    # A better null could only lower the statistic, so one that is already small needs none.
    if null.components == 1 or statistic.value < procedure.exact_above:
        return None
    full = statistic.best.released.mixture.by_mean()
    starts = []
    for c in range(null.components):
        weights, means, variances, *_ = merge_mixture(full, c)
        starts.append(Mixture(weights, means, np.sqrt(variances)))
    found = finish_free(starts, null.integral, null.integral.hyper, null.gaussian)
    if found.point.value > null.integral.value + _HIGHER_MAXIMUM:
        return dataclasses.replace(null, solution=found)
    return None


def _against(null: Estimate, procedure: Procedure) -> Statistic:
    """The statistic against this null fit, taken as it is."""
    count = null.components
    gaussian = null.gaussian
    traced = null.likelihood.traced
    reference = reference_integral(gaussian) if count == 1 else null.integral
    reference = reference.rough_if_costly()
    reduced = reference.mixture if null.is_pooled else null.integral.mixture
    reduced = reduced.by_mean()
    strength = penalty_strength(null.integral) if procedure.penalty is None else procedure.penalty
    pilots = reduced.sds**2 if procedure.pilots is None else np.array(procedure.pilots)
    cuts = _cuts(reduced, reference.gamma) if procedure.cuts is None else np.array(procedure.cuts)
    scales = np.maximum(reduced.sds, gaussian.detectable_sd)

    taus = list(procedure.taus)
    if traced.structure.ordered_means:  # either daughter can then be the smaller only if both shares are tried
        taus += [1 - tau for tau in procedure.taus if tau < 0.5]
    splits = [Split(c, tau) for c in range(count) for tau in taus]

    # EM runs from the starts of all the splits at once, with each split's as a group.
    hyper = Hyperparameters.of(null.likelihood, Penalty(strength, np.ones(count + 1)))
    problem = em_problem_on(reference, Parameterization.of(traced, count + 1), hyper, gaussian.detectable_sd)
    rng = np.random.default_rng(procedure.seed)
    starts = [
        _starts(reduced._replace(sds=scales), split, reference.gamma, cuts, procedure.starts, rng) for split in splits
    ]
    constraints = [_constraints(split, cuts, pilots, procedure.starts) for split in splits]
    groups = np.repeat(np.arange(len(splits)), procedure.starts)
    all_constraints = Constraints(*map(np.concatenate, zip(*constraints, strict=True)))
    leaders = leading_starts(problem, Mixture.concatenated(starts), all_constraints, groups)

    reference = reference.covering(leader for group in leaders for leader in group)
    restricted = Restricted.of(traced, count + 1)
    hessian = null.solution.point.hessian
    tolerance = null.likelihood.costs.theta_tolerance

    def fit(split: Split, leaders: list[Mixture]) -> SplitFit:
        own_pilots = pilots[parents(count + 1, split.component)]
        own = hyper._replace(penalty=Penalty(strength, own_pilots), constants=split)
        space = restricted.search_space(split, cuts, scales)

        def integral_of(mixture: Mixture) -> Integral:
            return integral_at(reference, restricted, own, mixture)

        if procedure.exact_above:
            first = leaders[0]
            rough = Profile(integral_of(first), space, mixture_converged=True)
            most = rough.integral.loglik + THETA_GAIN_FACTOR * rough.predicted_gain(hessian) + _FINISHING_GAIN
            if 2 * (most - null.loglik) < procedure.exact_above:
                return SplitFit(
                    split,
                    restricted=first,
                    released=Lead.of(rough.integral),
                    loglik=rough.integral.loglik,
                    converged=True,
                )

        found = finish(leaders, integral_of, space, hessian, gaussian.theta_scale, tolerance)
        if not np.isfinite(found.point.value):
            raise InputError("The priors rule out splitting a component, so this model's order cannot be tested.")
        released = found.point.integral
        for _ in range(procedure.free_steps):
            released = free_em_step(dataclasses.replace(found.point, integral=released), tolerance)
        return SplitFit(
            split=split,
            restricted=found.point.integral.mixture,
            released=Lead.of(released),
            loglik=released.loglik,
            converged=found.converged,
        )

    title = f"Testing {count} against {count + 1}"
    fits = tuple(map(fit, with_progress(title, splits), leaders))
    return Statistic(null=null, fits=fits, strength=strength)


def _cuts(reduced: Mixture, gammas: np.ndarray) -> np.ndarray:
    """The ends of the intervals D_c. The outer ones are widened, or shrinkage could leave the null outside them."""
    if len(reduced.means) == 1:
        return np.array([-np.inf, np.inf])
    margin = _WIDENING_SDS * gammas.std()
    means = reduced.means
    lowest = min(gammas.min(), means[0]) - margin
    highest = max(gammas.max(), means[-1]) + margin
    midpoints = (means[1:] + means[:-1]) / 2
    return np.array([lowest, *midpoints, highest])


def _constraints(split: Split, cuts: np.ndarray, pilots: np.ndarray, starts: int) -> Constraints:
    """The restriction, for EM: each mean stays in its parent's interval, and the daughters' shares stay at tau."""
    parent = parents(len(pilots) + 1, split.component)
    pair = slice(split.component, split.component + 2)
    ties = np.eye(len(parent))
    ties[pair, pair] = (split.tau, 1 - split.tau)
    one = Constraints(lowest=cuts[:-1][parent], highest=cuts[1:][parent], pilots=pilots[parent], ties=ties)
    return Constraints(*(np.broadcast_to(part, (starts, *part.shape)) for part in one))


def _starts(
    reduced: Mixture, split: Split, gammas: np.ndarray, cuts: np.ndarray, count: int, rng: np.random.Generator
) -> Mixture:
    """Daughters anywhere among their interval's centres, and never at lambda = 0, which is a stationary point."""
    c = split.component
    full = reduced.select(parents(len(reduced.means) + 1, c))
    weights, means, sds = (np.tile(part, (count, 1)) for part in full)
    pair = slice(c, c + 2)
    shape = (count, 2)
    low, high = np.clip([gammas.min() - reduced.sds[c], gammas.max() + reduced.sds[c]], cuts[c], cuts[c + 1])
    near = means[:, pair] + sds[:, pair] * rng.standard_normal(shape)
    is_near = rng.random(shape) < _NEAR_PARENT
    anywhere = rng.uniform(low, high, shape)
    means[:, pair] = np.where(is_near, near, anywhere)
    sds[:, pair] *= np.exp(rng.uniform(np.log(_LEAST_SD), np.log(_MOST_SD), shape))
    return Mixture(weights, means, sds)


def free_em_step(point: Profile, tolerance: float) -> Integral:
    """One step of plain EM on the true density, with tau free (sections 4.1 and 4.2)."""
    integral = point.integral
    restricted = integral.parameterization
    hyper = integral.hyper
    nodes = integral.grid.nodes
    free = Parameterization.of(restricted.traced, restricted.components)
    others = restricted.layout.split(integral.position)
    likelihoods, _ = normalized(integral.curves.values @ integral.interpolator + integral.grid.log_weights)
    problem = Problem(
        parameterization=free,
        hyper=hyper._replace(constants=None),
        position=free.position_with(others),
        nodes=nodes,
        likelihoods=likelihoods,
        narrowest=np.zeros(len(nodes)),
    )

    # E-step: the integral already holds the posteriors, so this is sum_i omega_icm.
    counts = integral.responsibilities * integral.masses.sum(axis=0)

    # M-step. The full step is the closed form where there is one. Elsewhere, take the longest that does not lose.
    lengths = np.array([1, 1 / 2, 1 / 4, 1 / 16, 0])
    here = Mixture(*(np.tile(part, (len(lengths), 1)) for part in integral.mixture))
    constraints = unconstrained(len(lengths), hyper.penalty.pilots)
    trials = m_step(problem, here, np.tile(counts, (len(lengths), 1, 1)), constraints, lengths)
    objectives = e_step(problem, trials, constraints.pilots).objective
    longest = np.argmax(objectives >= objectives[-1])
    mixture = trials.select(longest)

    # Back in (nu, lambda), with the new tau
    *_, split = merge_mixture(mixture, hyper.constants.component)
    hyper = hyper._replace(constants=split)
    position = restricted.encode(mixture, others, hyper)
    stepped = dataclasses.replace(integral, hyper=hyper)

    # Theta takes one Newton step on Q, if that is worth a pass over the rows.
    if point.nearby_hessian is not None and point.predicted_gain(point.nearby_hessian) > tolerance:
        size = restricted.theta_size
        hessian = integral.curves.quick_hessian(integral.node_weights) + integral.density.prior_hessian[:size, :size]
        step = -np.linalg.solve(hessian, point.grad)
        moved = stepped.moved(position + np.pad(step, (0, len(position) - size)))
        if moved.value >= integral.value:
            return moved
    return stepped.moved(position)
