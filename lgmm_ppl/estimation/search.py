"""The multi-start search: EM from every start, then Newton steps from the few that lead."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lgmm_ppl.estimation.em import NODES_PER_COMPONENT, Constraints, Problem, run_em
from lgmm_ppl.estimation.newton import Bounds, Solution
from lgmm_ppl.estimation.profile import Profile, SearchSpace, maximize_all, maximize_mixture
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import SinhMap, normalized
from lgmm_ppl.support.progress import with_progress

SD_FLOOR = 0.01  # times the smallest sd that the data could detect; an sd at the floor counts as 0. A choice

# These are choices. They decide how hard the search looks, and not how exact its maximum is.
_ROUNDS = ((8, 32), (10, 10), (16, 4))  # each is (EM steps, the most starts of a group that go on after them)
_ALIKE = 0.25  # between two starts, in units of their sds, on the way to one maximum
_LARGEST_DEFICIT = 3.0  # in log-likelihood, behind the leader after EM
THETA_GAIN_FACTOR = 3.0  # moving theta is taken to gain at most this many times what a Newton step predicts
_SAME_MAXIMUM = 1e-5  # in log-likelihood
_NARROWEST = 0.7  # the least sd that the trapezoid rule resolves, in its steps


def em_problem_on(
    reference: Integral, parameterization: Parameterization, hyper: Hyperparameters, finest: float
) -> Problem:
    """The curves on a short trapezoid rule that is densest at the reference fit's components."""
    curves = reference.curves
    _, means, sds = reference.mixture
    scales = np.maximum(sds, finest)

    # The range holds every component and every centre, as far as the curves reach.
    low = min((means - 9 * scales).min(), reference.gamma.min() - 3 * scales.max())
    high = max((means + 9 * scales).max(), reference.gamma.max() + 3 * scales.max())
    low = max(curves.breaks[0], low)
    high = min(curves.breaks[-1], high)

    spacing = SinhMap(places=means, scales=scales, reach=3 * scales)
    nodes, weights = spacing.rule(low, high, NODES_PER_COMPONENT * parameterization.components)
    likelihoods, _ = normalized(curves.values @ curves.interpolator(nodes) + np.log(weights))
    others = reference.parameterization.layout.split(reference.position)
    return Problem(
        parameterization=parameterization,
        hyper=hyper,
        position=parameterization.position_with(others),
        nodes=nodes,
        likelihoods=likelihoods,
        narrowest=_NARROWEST * weights,
    )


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
        ends = further.select(-1)
        value = history[-1]
        trails = np.concatenate([trails, further], axis=1)

        survivors = []
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            ranked = members[np.argsort(-value[members], kind="stable")]
            survivors.append(_distinct(ends, ranked, most))
        kept = np.concatenate(survivors)
        trails = trails[:, :, kept]
        constraints = constraints.select(kept)
        groups = groups[kept]
        value = value[kept]

    by_group = []
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        leaders = members[value[members] >= value[members].max() - _LARGEST_DEFICIT]
        by_group.append([Mixture(*trails[:, :, i]) for i in leaders])
    return by_group


def _distinct(mixtures: Mixture, ranked: np.ndarray, most: int) -> np.ndarray:
    """The best starts, less those that trail a better one closely: survivors should head for different maxima."""
    ranked = ranked[: 4 * most]
    order = np.argsort(mixtures.means[ranked], axis=1)
    weights, means, sds = (np.take_along_axis(part[ranked], order, axis=1) for part in mixtures)

    # Between each pair of starts, by component: (starts, starts, components)
    mean_gaps = np.abs(means[:, None] - means)
    sd_gaps = np.abs(sds[:, None] - sds)
    shape_gaps = np.maximum(mean_gaps, sd_gaps) / np.minimum(sds[:, None], sds)
    weight_gaps = np.abs(np.log(weights[:, None] / weights)) / 2
    alike = np.maximum(shape_gaps, weight_gaps).max(axis=2) < _ALIKE

    kept = np.ones(len(ranked), bool)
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
    profiles = [replace(ascent.point, nearby_hessian=hessian) for ascent in ascents]
    gains = [profile.predicted_gain(hessian) for profile in profiles]

    def with_theta_free(i: int) -> Solution[Profile]:
        ascent = maximize_all(profiles[i], theta_scale, tolerance)
        return replace(ascent, steps=ascents[i].steps + ascent.steps[1:], lead_in=leaders[i])

    first, *rest = sorted(range(len(leaders)), key=lambda i: -profiles[i].value - gains[i])
    best = with_theta_free(first)
    tried = [profiles[first].value]
    for i in rest:
        # Moving theta costs passes over the rows: only for a maximum that is new and could still win.
        value = profiles[i].value
        is_new = all(abs(value - other) > _SAME_MAXIMUM for other in tried)
        could_win = value + THETA_GAIN_FACTOR * gains[i] > best.point.value
        if is_new and could_win:
            tried.append(value)
            rival = with_theta_free(i)
            if rival.point.value > best.point.value:
                best = rival
    return best


def search_space(
    parameterization: Parameterization, hyper: Hyperparameters, position: np.ndarray, sd: float, detectable_sd: float
) -> SearchSpace:
    """A large step in a mean is `sd`, and no sd may fall below its floor."""
    layout = parameterization.layout
    size = parameterization.theta_size
    scale = np.ones(layout.size)
    scale[layout.slices["means"]] = sd

    mixture = parameterization.mixture(position, hyper)
    floor = np.full(parameterization.components, SD_FLOOR * detectable_sd)
    lowest = parameterization.encode(mixture._replace(sds=floor), layout.split(position), hyper)
    if not np.allclose(parameterization.mixture(lowest, hyper).sds, floor, atol=0):
        return SearchSpace(scale[size:])  # the prior already keeps the sds above the floor
    sds = layout.positions("sds")
    above_floor = Bounds(matrix=-np.eye(layout.size)[sds, size:], limits=-lowest[sds])
    return SearchSpace(scale[size:], above_floor)
