"""The restricted likelihood ratio statistic for C against C + 1 components."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.em import Constraints
from lgmm_ppl.estimation.estimate import Estimate, finish_free, integral_at, reference_integral
from lgmm_ppl.estimation.profile import Profile
from lgmm_ppl.estimation.search import THETA_GAIN_FACTOR, em_problem_on, finish, leading_starts
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.order.free_steps import free_em_step
from lgmm_ppl.order.penalty import penalty_strength
from lgmm_ppl.order.restriction import Restricted, Split, merge_mixture, parents
from lgmm_ppl.support.progress import with_progress

# All are choices.
_NEAR_PARENT = 0.6  # the share of starting means drawn from the parent, and not evenly over its interval
_LEAST_SD, _MOST_SD = 0.25, 1.6  # at a start, times the parent's
_WIDENING_SDS = 3.0  # of the predicted gammas, added to the outer intervals D_c
_HIGHER_MAXIMUM = 1e-3  # the gain in log-likelihood for which the null is refitted
_FINISHING_GAIN = 1.5  # allowed for what the mixture's Newton steps and the free steps add to EM's log-likelihood


@dataclass(frozen=True)
class Procedure:
    taus: tuple[float, ...] = (0.1, 0.3, 0.5)
    starts: int = 100
    free_steps: int = 2
    penalty: float | None = None
    pilots: tuple[float, ...] | None = None
    cuts: tuple[float, ...] | None = None  # on the model's scale
    seed: int = 0
    exact_above: float = 0.0  # a split that cannot reach this statistic is left where EM ended


@dataclass(frozen=True)
class SplitFit:
    split: Split
    restricted: Mixture
    released: Mixture  # after the free EM steps
    loglik: float  # after the free EM steps
    converged: bool


@dataclass(frozen=True, eq=False)
class Statistic:
    null: Estimate  # refitted, if a higher maximum turned up
    fits: tuple[SplitFit, ...]
    strength: float

    @property
    def value(self) -> float:
        """T_C = max over c and tau of 2 (l_n(full fit for c and tau) - l_n(reduced fit)): sections 4.1 and 4.2.

        It compares unpenalized likelihoods, so it can come out just below 0.
        """
        return max(0.0, 2 * (max(fit.loglik for fit in self.fits) - self.null.loglik))

    @property
    def converged(self) -> bool:
        return self.null.solution.converged and all(fit.converged for fit in self.fits)


def compute_statistic(null: Estimate, procedure: Procedure) -> Statistic:
    while True:
        statistic = _against(null, procedure)
        # A better null could only lower the statistic.
        better = _better_null(statistic) if null.components > 1 and statistic.value >= procedure.exact_above else None
        if better is None:
            return statistic
        null = better


def _better_null(statistic: Statistic) -> Estimate | None:
    """Merging any two neighbours of the best full fit gives starts that the null's own search may have missed."""
    null = statistic.null
    best = max(statistic.fits, key=lambda fit: fit.loglik).released.by_mean()
    merged = (merge_mixture(best, c) for c in range(null.components))
    starts = [Mixture(weights, means, np.sqrt(variances)) for weights, means, variances, *_ in merged]
    found = finish_free(starts, null.integral, null.integral.hyper, null.gaussian)
    return (
        dataclasses.replace(null, solution=found) if found.point.value > null.integral.value + _HIGHER_MAXIMUM else None
    )


def _against(null: Estimate, procedure: Procedure) -> Statistic:
    count, gaussian, traced = null.components, null.gaussian, null.likelihood.traced
    reference = (reference_integral(gaussian) if count == 1 else null.integral).rough_if_costly()
    reduced = (reference.mixture if null.is_pooled else null.integral.mixture).by_mean()
    strength = penalty_strength(null.integral) if procedure.penalty is None else procedure.penalty
    pilots = reduced.sds**2 if procedure.pilots is None else np.array(procedure.pilots)
    cuts = _cuts(reduced, reference.gamma) if procedure.cuts is None else np.array(procedure.cuts)
    scales = np.maximum(reduced.sds, gaussian.detectable_sd)
    # A prior that orders the means lets either daughter be the smaller only if both shares are tried.
    mirrored = [1 - tau for tau in procedure.taus if tau < 0.5 and traced.structure.ordered_means]
    splits = [Split(c, tau) for c in range(count) for tau in (*procedure.taus, *mirrored)]

    hyper = Hyperparameters.of(null.likelihood, Penalty(strength, np.ones(count + 1)))
    problem = em_problem_on(reference, Parameterization.of(traced, count + 1), hyper, gaussian.detectable_sd)
    rng = np.random.default_rng(procedure.seed)
    starts = [
        _starts(reduced._replace(sds=scales), split, reference.gamma, cuts, procedure.starts, rng) for split in splits
    ]
    constraints = [_constraints(split, cuts, pilots, procedure.starts) for split in splits]
    groups = np.repeat(np.arange(len(splits)), procedure.starts)
    leaders = leading_starts(
        problem,
        Mixture(*map(np.concatenate, zip(*starts, strict=True))),
        Constraints(*map(np.concatenate, zip(*constraints, strict=True))),
        groups,
    )

    reference = reference.covering(leader for group in leaders for leader in group)
    restricted, hessian = Restricted.of(traced, count + 1), null.solution.point.hessian
    tolerance = null.likelihood.costs.theta_tolerance

    def fit(split: Split, leaders: list[Mixture]) -> SplitFit:
        own = hyper._replace(penalty=Penalty(strength, pilots[parents(count + 1, split.component)]), constants=split)
        space = restricted.search_space(split, cuts, scales)
        if procedure.exact_above:
            rough = Profile(integral_at(reference, restricted, own, leaders[0]), space, True)
            most = rough.integral.loglik + THETA_GAIN_FACTOR * rough.predicted_gain(hessian) + _FINISHING_GAIN
            if 2 * (most - null.loglik) < procedure.exact_above:
                return SplitFit(split, leaders[0], leaders[0], rough.integral.loglik, True)
        found = finish(
            leaders,
            lambda m: integral_at(reference, restricted, own, m),
            space,
            hessian,
            gaussian.theta_scale,
            tolerance,
        )
        if not np.isfinite(found.point.value):
            raise InputError("The priors rule out splitting a component, so this model's order cannot be tested.")
        released = found.point.integral
        for _ in range(procedure.free_steps):
            released = free_em_step(dataclasses.replace(found.point, integral=released), tolerance)
        return SplitFit(split, found.point.integral.mixture, released.mixture, released.loglik, found.converged)

    return Statistic(
        null, tuple(map(fit, with_progress(f"Testing {count} against {count + 1}", splits), leaders)), strength
    )


def _cuts(reduced: Mixture, gammas: np.ndarray) -> np.ndarray:
    """The ends of the intervals D_c. The outer ones are widened, or shrinkage could leave the null outside them."""
    if len(reduced.means) == 1:
        return np.array([-np.inf, np.inf])
    margin, means = _WIDENING_SDS * gammas.std(), reduced.means
    return np.array(
        [min(gammas.min(), means[0]) - margin, *(means[1:] + means[:-1]) / 2, max(gammas.max(), means[-1]) + margin]
    )


def _constraints(split: Split, cuts: np.ndarray, pilots: np.ndarray, starts: int) -> Constraints:
    parent, pair = parents(len(pilots) + 1, split.component), slice(split.component, split.component + 2)
    ties = np.eye(len(parent))
    ties[pair, pair] = (split.tau, 1 - split.tau)
    parts = (cuts[:-1][parent], cuts[1:][parent], pilots[parent], ties)
    return Constraints(*(np.broadcast_to(part, (starts, *part.shape)) for part in parts))


def _starts(
    reduced: Mixture, split: Split, gammas: np.ndarray, cuts: np.ndarray, count: int, rng: np.random.Generator
) -> Mixture:
    """Daughters anywhere among their interval's centres, and never at lambda = 0, which is a stationary point."""
    c = split.component
    weights, means, sds = (np.tile(part[parents(len(part) + 1, c)], (count, 1)) for part in reduced)
    pair, shape = slice(c, c + 2), (count, 2)
    low, high = np.clip([gammas.min() - reduced.sds[c], gammas.max() + reduced.sds[c]], cuts[c], cuts[c + 1])
    near = means[:, pair] + sds[:, pair] * rng.standard_normal(shape)
    means[:, pair] = np.where(rng.random(shape) < _NEAR_PARENT, near, rng.uniform(low, high, shape))
    sds[:, pair] *= np.exp(rng.uniform(np.log(_LEAST_SD), np.log(_MOST_SD), shape))
    return Mixture(weights, means, sds)
