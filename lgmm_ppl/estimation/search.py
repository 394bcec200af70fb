"""The multi-start search: EM from every start, then Newton steps from the few that lead."""

from collections.abc import Callable, Sequence

import numpy as np

from lgmm_ppl.density.gridded import normalized
from lgmm_ppl.density.grids import Stretch
from lgmm_ppl.density.integral import Integral
from lgmm_ppl.density.mixing import Context, Coordinates, Mixture
from lgmm_ppl.estimation.ascent import Profile, Terrain, maximize_all, maximize_mixture
from lgmm_ppl.estimation.em import NODES_PER_COMPONENT, Region, Tables, run_em, select
from lgmm_ppl.estimation.newton import Solution

# (EM steps, the most starts of a group that go on after them)
_ROUNDS = ((8, 32), (10, 10), (16, 4))
_ALIKE = 0.25  # between two starts, in units of their sds, on the way to one maximum
_HOPELESS = 3.0  # behind the leader after EM


def search_tables(reference: Integral, coordinates: Coordinates, context: Context, finest: float) -> Tables:
    """The curves on a short trapezoid rule that is densest at the reference fit's components."""
    curves, (_, means, sds) = reference.curves, reference.mixture
    scales = np.maximum(sds, finest)
    low = max(curves.breaks[0], min((means - 9 * scales).min(), reference.gamma.min() - 3 * scales.max()))
    high = min(curves.breaks[-1], max((means + 9 * scales).max(), reference.gamma.max() + 3 * scales.max()))
    nodes, weights = Stretch(means, scales, 3 * scales).rule(low, high, NODES_PER_COMPONENT * coordinates.components)
    likelihoods, _ = normalized(curves.values @ curves.interpolator(nodes) + np.log(weights))
    position = coordinates.layout.join(reference.coordinates.layout.split(reference.position))
    return Tables(coordinates, context, position, nodes, likelihoods, 0.7 * weights)


def leading_starts(tables: Tables, starts: Mixture, region: Region, groups: np.ndarray) -> list[list[Mixture]]:
    """For each group of starts, a few distinct end points of EM, best first."""
    for steps, most in _ROUNDS:
        starts, history = run_em(tables, starts, region, steps)
        value = history[-1]
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        kept = np.concatenate([_distinct(starts, m[np.argsort(-value[m], kind="stable")], most) for m in members])
        starts, region, groups, value = select(starts, kept), select(region, kept), groups[kept], value[kept]
    return [
        [
            select(starts, i)
            for i in np.flatnonzero((groups == group) & (value >= value[groups == group].max() - _HOPELESS))
        ]
        for group in np.unique(groups)
    ]


def _distinct(mixtures: Mixture, ranked: np.ndarray, most: int) -> np.ndarray:
    """The best starts, less those that trail a better one closely: survivors should sit on different hills."""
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
    place: Callable[[Mixture], Integral],
    terrain: Terrain,
    bend: np.ndarray,
    theta_scale: np.ndarray,
    tolerance: float,
) -> Solution[Profile]:
    """The highest maximum of the true density above the leaders. `bend` is theta's Hessian in a nearby fit."""
    climbs = [maximize_mixture(place(leader), terrain) for leader in leaders]
    profiles = [Profile(climb.point.integral, terrain, climb.converged, bend) for climb in climbs]
    promises = [profile.promise(bend) for profile in profiles]
    best: Solution[Profile] | None = None
    done: list[float] = []
    for i in sorted(range(len(climbs)), key=lambda i: -profiles[i].value - promises[i]):
        # Moving theta costs passes over the rows: only for a maximum that is new and could still win.
        if best is None or (
            profiles[i].value + 3 * promises[i] > best.point.value
            and all(abs(profiles[i].value - v) > 1e-5 for v in done)
        ):
            climb = maximize_all(profiles[i], theta_scale, tolerance)
            done.append(profiles[i].value)
            if best is None or climb.point.value > best.point.value:
                best = Solution(climb.point, climb.converged, climbs[i].history + climb.history[1:])
    assert best is not None
    return best
