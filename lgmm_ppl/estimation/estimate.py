"""The penalized maximum, in arrays: first one component, then the mixture."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.density.curves import Curves
from lgmm_ppl.density.integral import Integral, integrate
from lgmm_ppl.density.mixing import Context, Coordinates, Mixture
from lgmm_ppl.density.penalty import Penalty
from lgmm_ppl.density.rows import Likelihood
from lgmm_ppl.estimation.ascent import Profile, Terrain, maximize_all, maximize_mixture
from lgmm_ppl.estimation.em import Tables, free_region
from lgmm_ppl.estimation.newton import Bounds, Solution
from lgmm_ppl.estimation.pooled import Pooled, fit_pooled, theta_scale
from lgmm_ppl.estimation.search import finish, leading_starts, search_tables
from lgmm_ppl.estimation.starts import all_starts

TOLERANCE = 1e-8
DEFAULT_STARTS = 50
_ROUGH_SLACK, _ROUGH_TOLERANCE = 3e3, 0.02
_SD_FLOOR = 0.01  # times the smallest sd that the data could detect; an sd at the floor counts as 0


@dataclass(frozen=True)
class Settings:
    starts: int
    seed: int
    penalty: float | None = None  # a_n; 1/n if None
    pilot: float | None = None  # a variance; the one-component fit's if None
    method: str = "newton"
    se: str = "observed"


@dataclass(frozen=True, eq=False)
class Baseline:
    """The one-component fit, which gives every later step its start and its sense of scale."""

    solution: Solution[Profile]
    pooled: Pooled
    theta_scale: np.ndarray
    detectable: float  # about the smallest sd of gamma that these data could tell from 0
    no_variation: bool

    @property
    def integral(self) -> Integral:
        return self.solution.point.integral

    @property
    def spread(self) -> float:
        """The sd of gamma, but never 0."""
        return max(float(self.integral.mixture.sds[0]), self.detectable)


@dataclass(frozen=True, eq=False)
class Estimate:
    settings: Settings
    baseline: Baseline
    solution: Solution[Profile]

    @property
    def integral(self) -> Integral:
        return self.solution.point.integral

    @property
    def likelihood(self) -> Likelihood:
        return self.integral.curves.likelihood

    @property
    def components(self) -> int:
        return self.integral.coordinates.components

    @property
    def loglik(self) -> float:
        return float(self.baseline.pooled.center_logliks.sum()) if self.is_pooled else self.integral.loglik

    @property
    def is_pooled(self) -> bool:
        """One component with sd 0. What is reported then comes from `baseline.pooled`."""
        return self.components == 1 and self.baseline.no_variation


def one_component(likelihood: Likelihood, settings: Settings) -> Estimate:
    baseline = fit_baseline(likelihood, settings)
    return Estimate(settings, baseline, baseline.solution)


def fit_baseline(likelihood: Likelihood, settings: Settings) -> Baseline:
    # With its own variance as pilot the penalty moves nothing, so it enters only when the user states a pilot.
    penalty = Penalty(_strength(likelihood, settings) if settings.pilot else 0.0, np.full(1, settings.pilot or 1.0))
    coordinates, context = Coordinates.of(likelihood.traced, 1), Context(penalty, likelihood.prior_data)
    pooled, pooled_converged = fit_pooled(likelihood, coordinates, context._replace(penalty=Penalty(0.0, np.ones(1))))
    theta, scores, information = pooled.whole[:-1], pooled.center_scores[:, -1], np.abs(pooled.center_bends)
    detectable = float((2 / (information @ information)) ** 0.25)
    # Each centre's one-step estimate, summarised robustly: a few wild ones would make the first range far too wide.
    steps = np.abs(scores[information > 0] / information[information > 0])
    moment = np.sqrt(max((scores @ scores - information.sum()) / (information @ information), 0))
    sd = max(min(moment, 3 * np.quantile(steps, 0.9)), detectable)
    start = Mixture(np.ones(1), pooled.whole[-1:], np.array([sd]))
    position = coordinates.encode(start, likelihood.traced.row_layout.split(theta), context)
    terrain = free_terrain(coordinates, context, position, sd, detectable)
    scale = theta_scale(pooled, likelihood)[:-1]
    scale[: likelihood.traced.terms] = np.maximum(scale[: likelihood.traced.terms], sd)
    # The first steps are long and need few digits, so they run on rough curves.
    rough = integrate(Curves(likelihood, theta, slack=_ROUGH_SLACK), coordinates, context, position)
    near = maximize_all(maximize_mixture(rough, terrain).point, scale, _ROUGH_TOLERANCE).point
    exact = dataclasses.replace(near.integral.curves, slack=1.0)
    first = maximize_mixture(integrate(exact, coordinates, context, near.integral.position), terrain)
    climb = maximize_all(dataclasses.replace(first.point, inherited=near.bend), scale, TOLERANCE)
    no_variation = bool(climb.point.integral.mixture.sds[0] < 1.5 * _SD_FLOOR * detectable)
    converged = pooled_converged if no_variation else climb.converged
    return Baseline(
        Solution(climb.point, converged, first.history + climb.history[1:]), pooled, scale, detectable, no_variation
    )


def with_components(one: Estimate, components: int) -> Estimate:
    """The fit of that order to the same data."""
    baseline, settings = one.baseline, one.settings
    if components == 1:
        return dataclasses.replace(one, solution=baseline.solution)
    best = _search_from(spread_out(baseline), one, components)
    # The starts were ranked at the one-component theta. If that moved far, other hills may have risen.
    moved = best.point.position - baseline.solution.point.position
    if -moved @ baseline.solution.point.bend @ moved > 0.5:
        again = _search_from(best.point.integral, one, components)
        best = again if again.point.value > best.point.value + 1e-6 else best
    return Estimate(settings, baseline, best)


def spread_out(baseline: Baseline) -> Integral:
    """The one-component integral, widened to `spread` if its sd is (nearly) 0."""
    integral = baseline.integral
    if integral.mixture.sds[0] >= baseline.spread:
        return integral
    return placed(
        integral, integral.coordinates, integral.context, integral.mixture._replace(sds=np.array([baseline.spread]))
    )


def mixture_tables(reference: Integral, one: Estimate, components: int) -> Tables:
    settings, baseline, likelihood = one.settings, one.baseline, one.likelihood
    variance = (baseline.spread if baseline.no_variation else baseline.integral.mixture.sds[0]) ** 2
    penalty = Penalty(_strength(likelihood, settings), np.full(components, settings.pilot or variance))
    coordinates = Coordinates.of(likelihood.traced, components)
    return search_tables(reference, coordinates, Context(penalty, likelihood.prior_data), baseline.detectable)


def _search_from(reference: Integral, one: Estimate, components: int) -> Solution[Profile]:
    tables, count = mixture_tables(reference, one, components), one.settings.starts
    starts = all_starts(tables, reference.gamma, one.baseline.spread, count, one.settings.seed)
    [leaders] = leading_starts(tables, starts, free_region(count, tables.context.penalty.pilots), np.zeros(count))
    return finish_free(leaders, reference, tables.context, one.baseline)


def finish_free(leaders: list[Mixture], reference: Integral, context: Context, baseline: Baseline) -> Solution[Profile]:
    coordinates = Coordinates.of(reference.coordinates.traced, len(leaders[0].means))
    origin = coordinates.layout.join(reference.coordinates.layout.split(reference.position))
    terrain = free_terrain(coordinates, context, origin, baseline.spread, baseline.detectable)
    bend = baseline.solution.point.bend
    return finish(
        leaders, lambda m: placed(reference, coordinates, context, m), terrain, bend, baseline.theta_scale, TOLERANCE
    )


def placed(reference: Integral, coordinates: Coordinates, context: Context, mixture: Mixture) -> Integral:
    """The integral at a mixture, with the reference's curves and other parameters."""
    position = coordinates.encode(mixture, reference.coordinates.layout.split(reference.position), context)
    return integrate(reference.curves, coordinates, context, position, reference.grid)


def free_terrain(
    coordinates: Coordinates, context: Context, position: np.ndarray, spread: float, detectable: float
) -> Terrain:
    layout, size = coordinates.layout, coordinates.theta_size
    scale = np.ones(layout.size)
    scale[layout.slices["means"]] = spread
    at = layout.positions("sds")
    mixture = coordinates.mixture(position, context)
    floor = np.full(coordinates.components, _SD_FLOOR * detectable)
    lowest = coordinates.encode(mixture._replace(sds=floor), layout.split(position), context)
    if not np.allclose(coordinates.mixture(lowest, context).sds, floor, atol=0):
        return Terrain(scale[size:])  # the prior already keeps the sds above the floor
    return Terrain(scale[size:], Bounds(-np.eye(layout.size)[at, size:], -lowest[at]))


def _strength(likelihood: Likelihood, settings: Settings) -> float:
    return 1 / likelihood.n_centers if settings.penalty is None else float(settings.penalty)
