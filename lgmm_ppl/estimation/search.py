"""The multi-start search: EM from every start, then Newton steps from the few that lead."""

from collections.abc import Callable, Sequence

import numpy as np

from lgmm_ppl.estimation.em import NODES_PER_COMPONENT, Constraints, Problem, run_em
from lgmm_ppl.estimation.newton import Solution
from lgmm_ppl.estimation.profile import Profile, SearchSpace, maximize_all, maximize_mixture
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import SinhMap, normalized
from lgmm_ppl.support.progress import with_progress

# These are choices. They decide how hard the search looks, and not how exact its maximum is.
# (EM steps, the most starts of a group that go on after them)
_ROUNDS = ((8, 32), (10, 10), (16, 4))
_ALIKE = 0.25  # between two starts, in units of their sds, on the way to one maximum
_LARGEST_DEFICIT = 3.0  # in log-likelihood, behind the leader after EM
THETA_GAIN_FACTOR = 3.0  # moving theta is taken to gain at most this many times what a Newton step predicts
_SAME_MAXIMUM = 1e-5  # in log-likelihood
_NARROWEST = 0.7  # the least sd that the trapezoid rule resolves, in its steps


def em_problem_on(
    reference: Integral, parameterization: Parameterization, hyper: Hyperparameters, finest: float
) -> Problem:
    """The curves on a short trapezoid rule that is densest at the reference fit's components."""
    curves, (_, means, sds) = reference.curves, reference.mixture
    scales = np.maximum(sds, finest)
    low = max(curves.breaks[0], min((means - 9 * scales).min(), reference.gamma.min() - 3 * scales.max()))
    high = min(curves.breaks[-1], max((means + 9 * scales).max(), reference.gamma.max() + 3 * scales.max()))
    nodes, weights = SinhMap(means, scales, 3 * scales).rule(
        low, high, NODES_PER_COMPONENT * parameterization.components
    )
    likelihoods, _ = normalized(curves.values @ curves.interpolator(nodes) + np.log(weights))
    position = parameterization.position_with(reference.parameterization.layout.split(reference.position))
    return Problem(parameterization, hyper, position, nodes, likelihoods, _NARROWEST * weights)


def leading_starts(
    problem: Problem, starts: Mixture, constraints: Constraints, groups: np.ndarray
) -> list[list[Mixture]]:
    """For each group of starts, a few distinct end points of EM, best first."""
    return [[trail.select(-1) for trail in group] for group in leading_trails(problem, starts, constraints, groups)]


def leading_trails(
    problem: Problem, starts: Mixture, constraints: Constraints, groups: np.ndarray
) -> list[list[Mixture]]:
    """The same, each with all the steps that led to it: (steps, components)."""
    trails = np.array(starts)[:, None]  # (3, steps, starts, components)
    for steps, most in with_progress("EM", _ROUNDS):
        further, history = run_em(problem, Mixture(*trails[:, -1]), constraints, steps)
        ends, value, trails = further.select(-1), history[-1], np.concatenate([trails, further], axis=1)
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        kept = np.concatenate([_distinct(ends, m[np.argsort(-value[m], kind="stable")], most) for m in members])
        trails, constraints, groups, value = trails[:, :, kept], constraints.select(kept), groups[kept], value[kept]
    leads = [
        (groups == group) & (value >= value[groups == group].max() - _LARGEST_DEFICIT) for group in np.unique(groups)
    ]
    return [[Mixture(*trails[:, :, i]) for i in np.flatnonzero(own)] for own in leads]


def _distinct(mixtures: Mixture, ranked: np.ndarray, most: int) -> np.ndarray:
    """The best starts, less those that trail a better one closely: survivors should head for different maxima."""
    ranked = ranked[: 4 * most]
    order = np.argsort(mixtures.means[ranked], axis=1)
    weights, means, sds = (np.take_along_axis(part[ranked], order, axis=1) for part in mixtures)
    gaps = [means[:, None] - means, sds[:, None] - sds]
    apart = np.maximum(
        np.abs(gaps).max(axis=0) / np.minimum(sds[:, None], sds), np.abs(np.log(weights[:, None] / weights)) / 2
    )
    alike, kept = apart.max(axis=2) < _ALIKE, np.ones(len(ranked), bool)
    for i in range(len(ranked)):
        if kept[i]:
            kept[i + 1 :] &= ~alike[i, i + 1 :]
    return ranked[kept][:most]


def finish(
    leaders: Sequence[Mixture],
    integral_at: Callable[[Mixture], Integral],
    space: SearchSpace,
    hessian: np.ndarray,
    theta_scale: np.ndarray,
    tolerance: float,
) -> Solution[Profile]:
    """The highest maximum of the true density above the leaders. `hessian` is theta's Hessian in a nearby fit."""
    ascents = [maximize_mixture(integral_at(leader), space) for leader in leaders]
    profiles = [Profile(ascent.point.integral, space, ascent.converged, hessian) for ascent in ascents]
    gains = [profile.predicted_gain(hessian) for profile in profiles]
    best: Solution[Profile] | None = None
    done: list[float] = []
    for i in sorted(range(len(ascents)), key=lambda i: -profiles[i].value - gains[i]):
        # Moving theta costs passes over the rows: only for a maximum that is new and could still win.
        is_new = all(abs(profiles[i].value - value) > _SAME_MAXIMUM for value in done)
        if best is None or (is_new and profiles[i].value + THETA_GAIN_FACTOR * gains[i] > best.point.value):
            ascent = maximize_all(profiles[i], theta_scale, tolerance)
            done.append(profiles[i].value)
            if best is None or ascent.point.value > best.point.value:
                best = Solution(ascent.point, ascent.converged, ascents[i].steps + ascent.steps[1:], leaders[i])
    assert best is not None
    return best
