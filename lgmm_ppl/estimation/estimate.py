"""The penalized maximum, in arrays: first one component, then the mixture."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.em import Problem, unconstrained
from lgmm_ppl.estimation.newton import Bounds, Solution
from lgmm_ppl.estimation.pooled import Pooled, fit_pooled, pooled_at, theta_scale
from lgmm_ppl.estimation.profile import Profile, SearchSpace, ascend, maximize_all, maximize_mixture
from lgmm_ppl.estimation.sd_range import Parabolas, Peak, broadly_detectable_sd, detectable_sd
from lgmm_ppl.estimation.search import em_problem_on, finish, leading_starts, leading_trails
from lgmm_ppl.estimation.starts import all_starts
from lgmm_ppl.likelihood import centers
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.layers.kalman import KalmanLikelihood
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.penalty import Penalty

# These constants are choices.
TOLERANCE = 1e-8  # the gain in log-likelihood at which an ascent stops
DEFAULT_STARTS = 50
_ROUGH_FACTOR, _ROUGH_TOLERANCE = 3e3, 0.02  # for the first steps: times the integral's usual error, and the gain
SD_FLOOR = 0.01  # times the smallest sd that the data could detect; an sd at the floor counts as 0
_SAME_PEAK = 0.5  # in the log of the sd
_PEAK_DEFICIT = 10.0  # in log-likelihood. It leaves room for the error of `Parabolas`
_RIVAL_DEFICIT = 4.0  # a lower peak within this much still holds some of the posterior
_LARGEST_THETA_MOVE = 0.5  # in squared standard errors, beyond which the search is repeated at the new theta
_KALMAN_TOLERANCE, _START_INSIDE, _START_LOGIT = 1e-4, 0.03, 9.0  # the last two keep a start off the boundary


@dataclass(frozen=True)
class Settings:
    starts: int
    seed: int
    penalty: float | None = None  # a_n; 1/n if None
    pilot: float | None = None  # a variance; the one-component fit's if None
    method: str = "newton"
    se: str = "observed"
    start: tuple[tuple[str, float], ...] = ()  # by a parameter's name, on the user's scale
    fixed: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True, eq=False)
class GaussianFit:
    """The one-component fit, which gives every later step its start and its sense of scale."""

    solution: Solution[Profile]
    pooled: Pooled  # the regression with no effects of centres or units
    at_zero: Pooled  # what is reported if the sd is 0. It is the same, unless there are units or periods
    theta_scale: np.ndarray
    detectable_sd: float  # about the smallest sd of gamma that these data could tell from 0
    no_variation: bool
    least_scale: float  # the same as `detectable_sd`, but one or two huge centres do not shrink it
    unit_scale: float  # the smallest unit_sd that could be detected, or 0 without units and periods
    rivals: tuple[Mixture, ...]  # other peaks in the sd that are nearly as high

    @property
    def integral(self) -> Integral:
        return self.solution.point.integral

    @property
    def least_within_sds(self) -> dict[str, float]:
        """For each sd of variation within centres, about the smallest value that the data could tell from 0."""
        return _least_within_sds(self.integral, self.unit_scale)

    @property
    def sd(self) -> float:
        """The scale of gamma for starts and priors: the widest peak's sd, and never 0."""
        return max(self.least_scale, *(float(peak.sds[0]) for peak in (self.integral.mixture, *self.rivals)))


@dataclass(frozen=True, eq=False)
class Estimate:
    settings: Settings
    gaussian: GaussianFit
    solution: Solution[Profile]

    @property
    def integral(self) -> Integral:
        return self.solution.point.integral

    @property
    def likelihood(self) -> Likelihood:
        return self.integral.curves.likelihood

    @property
    def components(self) -> int:
        return self.integral.parameterization.components

    @property
    def loglik(self) -> float:
        return float(self.gaussian.at_zero.center_logliks.sum()) if self.is_pooled else self.integral.loglik

    @property
    def is_pooled(self) -> bool:
        """One component with sd 0. What is reported then comes from `gaussian.at_zero`."""
        return self.components == 1 and self.gaussian.no_variation


def _least_within_sds(at: Integral, unit_scale: float) -> dict[str, float]:
    entries, likelihood = at.parameterization.traced.ranges.sds, at.curves.likelihood
    least = dict.fromkeys(entries, unit_scale)
    if "dispersion" in least:  # it is seen against the drift, and a variance is known to 1 / sqrt(count)
        steps = likelihood.n_centers * (likelihood.data.layer_sizes[1] - 1)
        least["dispersion"] = float(np.exp(at.curves.theta[entries["drift_sd"]]) * steps**-0.25)
    return least


def pooled_position(estimate: Estimate, pooled: Pooled | None = None) -> np.ndarray:
    """The one-component position with the pooled fit's theta, and its gamma as the mean."""
    integral, pooled = estimate.gaussian.integral, pooled or estimate.gaussian.pooled
    parameterization = integral.parameterization
    others = parameterization.layout.split(integral.position) | parameterization.traced.row_layout.split(
        pooled.whole[:-1]
    )
    return parameterization.encode(integral.mixture._replace(means=pooled.whole[-1:]), others, integral.hyper)


def one_component(likelihood: Likelihood, settings: Settings) -> Estimate:
    gaussian = fit_gaussian(likelihood, settings)
    return Estimate(settings, gaussian, gaussian.solution)


def fit_gaussian(likelihood: Likelihood, settings: Settings, is_rough: bool = False) -> GaussianFit:
    """A rough fit serves only as a start."""
    # With its own variance as pilot the penalty moves nothing, so it enters only when the user states a pilot.
    penalty = Penalty(_strength(likelihood, settings) if settings.pilot else 0.0, np.full(1, settings.pilot or 1.0))
    parameterization, hyper = Parameterization.of(likelihood.traced, 1), Hyperparameters.of(likelihood, penalty)
    start = (_layered_start if likelihood.has_layers else _pooled_start)(likelihood, settings, hyper)
    pooled, theta, sd = start.pooled, start.theta, start.sd
    finest, least_scale = detectable_sd(start.information), broadly_detectable_sd(start.information)

    def position_of(theta: np.ndarray, mean: float, sd: float) -> np.ndarray:
        mixture = Mixture(np.ones(1), np.array([mean]), np.array([sd]))
        return parameterization.encode(mixture, likelihood.traced.row_layout.split(theta), hyper)

    position = position_of(theta, start.mean, sd)
    space = search_space(parameterization, hyper, position, sd, finest)
    scale = _large_step(pooled, likelihood, sd)

    def climb(position: np.ndarray) -> Solution[Profile]:
        """The first steps are long and need few digits, so they run on rough curves."""
        curves = Curves(likelihood.with_origin(start.mean), position[: len(theta)], tolerance_factor=_ROUGH_FACTOR)
        rough = integrate(curves, parameterization, hyper, position)
        approach = ascend(rough, space, scale, _ROUGH_TOLERANCE)
        near = approach.point
        if is_rough:
            return Solution(near, True, ())
        exact = dataclasses.replace(near.integral.curves, tolerance_factor=1.0)
        if likelihood.has_layers:  # their roughness is not in the pieces alone
            breaks = [*exact.breaks, *near.integral.rough(1.0).missing_breaks]
            exact = Curves(exact.likelihood.with_origin(near.integral.mixture.means[0]), exact.theta).on(breaks)
        first = maximize_mixture(integrate(exact, parameterization, hyper, near.integral.position), space)
        ascent = maximize_all(dataclasses.replace(first.point, nearby_hessian=near.hessian), scale, TOLERANCE)
        return Solution(ascent.point, ascent.converged, first.steps + ascent.steps[1:], approach.steps[:-1])

    first = climb(position)
    others = [
        climb(
            position_of(
                first.point.position + np.pad(peak.beta_step, (0, len(theta) - len(peak.beta_step))), peak.mean, peak.sd
            )
        )
        for peak in _other_peaks(first.point, finest)
    ]
    best, *rivals = sorted([first, *others], key=lambda solution: -solution.point.value)
    no_variation = _is_at_floor(best, finest)
    return GaussianFit(
        dataclasses.replace(best, converged=start.converged) if no_variation and not start.unit_scale else best,
        pooled,
        pooled_at(best.point.integral) if no_variation and start.unit_scale else pooled,
        scale,
        finest,
        no_variation,
        least_scale,
        start.unit_scale,
        tuple(
            rival.point.integral.mixture for rival in rivals if rival.point.value > best.point.value - _RIVAL_DEFICIT
        ),
    )


def _is_at_floor(solution: Solution[Profile], detectable_sd: float) -> bool:
    return bool(solution.point.integral.mixture.sds[0] < 1.5 * SD_FLOOR * detectable_sd)


def with_solution(gaussian: GaussianFit, solution: Solution[Profile]) -> GaussianFit:
    """With another one-component estimate in place of the highest, as from a stated start or with fixed values."""
    no_variation = _is_at_floor(solution, gaussian.detectable_sd)
    at_zero = pooled_at(solution.point.integral) if no_variation else gaussian.at_zero
    return dataclasses.replace(gaussian, solution=solution, no_variation=no_variation, at_zero=at_zero, rivals=())


def _large_step(pooled: Pooled, likelihood: Likelihood, sd: float) -> np.ndarray:
    scale = theta_scale(pooled, likelihood)[:-1]
    scale[: likelihood.traced.terms] = np.maximum(scale[: likelihood.traced.terms], sd)
    return scale


class _Start(NamedTuple):
    pooled: Pooled
    converged: bool  # whether the pooled fit did
    theta: np.ndarray
    mean: float
    sd: float
    information: np.ndarray  # (centres,): about each gamma
    unit_scale: float = 0.0


def _pooled_start(likelihood: Likelihood, settings: Settings, hyper: Hyperparameters) -> _Start:
    unpenalized = hyper._replace(penalty=Penalty(0.0, np.ones(1)))
    pooled, converged = fit_pooled(likelihood, Parameterization.of(likelihood.traced, 1), unpenalized)
    mean, information = float(pooled.whole[-1]), np.abs(pooled.center_curvatures)
    if not information.max() > 0:
        raise InputError(
            "The likelihood has no curvature in gamma where the fit starts, and the fit needs some. It needs an "
            "outcome whose density is smooth in gamma, and a link that is not the wrong way round: a link here takes "
            "the linear predictor to the mean, as jax.nn.sigmoid does."
        )
    parabolas = Parabolas.at(mean, pooled.center_scores[:, -1], information)
    widest = parabolas.peaks(detectable_sd(information))[-1]
    # A few wild one-step estimates would make the first range far too wide.
    sd = min(widest.sd, 3 * np.quantile(np.abs(parabolas.estimates - mean), 0.9))
    return _Start(pooled, converged, pooled.whole[:-1], mean, max(sd, broadly_detectable_sd(information)), information)


def _layered_start(likelihood: Likelihood, settings: Settings, hyper: Hyperparameters) -> _Start:
    """The maximum of the Gaussian approximation. That is first matched to a fit that takes each unit for a centre."""
    units, ranges = layers_of(likelihood).units, likelihood.traced.ranges
    by_unit = fit_gaussian(units, settings, is_rough=True)
    at, sd = reference_integral(by_unit), by_unit.sd
    unit_scale = broadly_detectable_sd(Parabolas.around(by_unit.solution.point).information)
    parameterization, curves, levels = at.parameterization, at.curves, (at.gamma, at.gamma_sd)
    position = parameterization.with_values(
        at.position, hyper, {"unit_sd": sd / 3, "drift_sd": sd / 3, "persistence": 0.8}
    )
    space, scale = (
        search_space(parameterization, hyper, position, sd, unit_scale),
        _large_step(by_unit.pooled, likelihood, sd),
    )
    for _ in range(2):
        kalman = KalmanLikelihood(likelihood, curves, *levels).with_origin(at.mixture.means[0])
        at = integrate(Curves(kalman, position[: len(scale)]), parameterization, hyper, position)
        at = ascend(at, space, scale, _KALMAN_TOLERANCE).point.integral
        # An exact ascent could not leave the boundary, where the slope in theta vanishes.
        least = {site: _START_INSIDE * each for site, each in _least_within_sds(at, unit_scale).items()}
        theta = ranges.inside(at.curves.theta, least, _START_LOGIT)
        information, levels = centers.information(at), kalman.levels(at.curves.theta, at.curves.nodes, at.node_weights)
        sd = max(float(at.mixture.sds[0]), broadly_detectable_sd(information))
        position = parameterization.encode(
            at.mixture._replace(sds=np.array([sd])), likelihood.traced.row_layout.split(theta), hyper
        )
        curves = Curves(units, theta).on(curves.breaks)
    return _Start(by_unit.pooled, True, theta, float(at.mixture.means[0]), sd, information, unit_scale)


def _other_peaks(point: Profile, finest: float) -> list[Peak]:
    """Those that are not the fit's own, and are not far below it."""
    parabolas, sd = Parabolas.around(point), max(point.integral.mixture.sds[0], finest / 10)
    lowest = parabolas.profile(sd).value - _PEAK_DEFICIT
    return [
        peak for peak in parabolas.peaks(finest / 10) if peak.value > lowest and abs(np.log(peak.sd / sd)) > _SAME_PEAK
    ]


def with_components(one: Estimate, components: int) -> Estimate:
    """The fit of that order to the same data."""
    gaussian, settings = one.gaussian, one.settings
    if components == 1:
        return dataclasses.replace(one, solution=gaussian.solution)
    best = _search_from(reference_integral(gaussian), one, components)
    # The starts were ranked at the one-component theta. If that moved far, another maximum may now be highest.
    moved = best.point.position - gaussian.solution.point.position
    if -moved @ gaussian.solution.point.hessian @ moved > _LARGEST_THETA_MOVE:
        again = _search_from(best.point.integral, one, components)
        best = again if again.point.value > best.point.value + 1e-6 else best
    return Estimate(settings, gaussian, best)


def reference_integral(gaussian: GaussianFit) -> Integral:
    """The one-component integral, widened to `sd` if its sd is (nearly) 0."""
    integral = gaussian.integral
    if integral.mixture.sds[0] >= gaussian.sd:
        return integral
    return integral_at(
        integral, integral.parameterization, integral.hyper, integral.mixture._replace(sds=np.array([gaussian.sd]))
    )


def em_problem(reference: Integral, one: Estimate, components: int) -> Problem:
    settings, gaussian, likelihood = one.settings, one.gaussian, one.likelihood
    variance = (gaussian.sd if gaussian.no_variation else gaussian.integral.mixture.sds[0]) ** 2
    penalty = Penalty(_strength(likelihood, settings), np.full(components, settings.pilot or variance))
    parameterization = Parameterization.of(likelihood.traced, components)
    return em_problem_on(reference, parameterization, Hyperparameters.of(likelihood, penalty), gaussian.detectable_sd)


def _search_from(reference: Integral, one: Estimate, components: int) -> Solution[Profile]:
    problem = em_problem(reference, one, components)
    return search(
        reference,
        problem,
        all_starts(problem, reference.gamma, one.gaussian.sd, one.settings.starts, one.settings.seed),
        one.gaussian,
    )


class EmTrail(NamedTuple):
    reference: Integral  # at the theta that EM held still
    mixtures: Mixture  # (steps, components)


def search(reference: Integral, problem: Problem, starts: Mixture, gaussian: GaussianFit) -> Solution[Profile]:
    count = len(starts.means)
    [trails] = leading_trails(problem, starts, unconstrained(count, problem.hyper.penalty.pilots), np.zeros(count))
    leaders = [trail.select(-1) for trail in trails]
    best = finish_free(leaders, reference, problem.hyper, gaussian)
    [trail] = (trail for trail, leader in zip(trails, leaders, strict=True) if leader is best.lead_in)
    return dataclasses.replace(best, lead_in=EmTrail(reference, trail))


def em_leaders(estimate: Estimate, reference: Integral, count: int) -> list[Mixture]:
    """The end points of EM that may lead to other maxima."""
    problem = em_problem(reference, estimate, estimate.components)
    starts = all_starts(problem, reference.gamma, estimate.gaussian.sd, count, estimate.settings.seed)
    return leading_starts(problem, starts, unconstrained(count, problem.hyper.penalty.pilots), np.zeros(count))[0]


def finish_free(
    leaders: list[Mixture], reference: Integral, hyper: Hyperparameters, gaussian: GaussianFit
) -> Solution[Profile]:
    parameterization = Parameterization.of(reference.parameterization.traced, len(leaders[0].means))
    origin = parameterization.position_with(reference.parameterization.layout.split(reference.position))
    space = search_space(parameterization, hyper, origin, gaussian.sd, gaussian.detectable_sd)
    hessian = gaussian.solution.point.hessian
    return finish(
        leaders,
        lambda m: integral_at(reference, parameterization, hyper, m),
        space,
        hessian,
        gaussian.theta_scale,
        TOLERANCE,
    )


def integral_at(
    reference: Integral, parameterization: Parameterization, hyper: Hyperparameters, mixture: Mixture
) -> Integral:
    """The integral at a mixture, with the reference's curves and other parameters."""
    position = parameterization.encode(mixture, reference.parameterization.layout.split(reference.position), hyper)
    return integrate(reference.curves, parameterization, hyper, position, reference.grid)


def search_space(
    parameterization: Parameterization, hyper: Hyperparameters, position: np.ndarray, sd: float, detectable_sd: float
) -> SearchSpace:
    layout, size = parameterization.layout, parameterization.theta_size
    scale = np.ones(layout.size)
    scale[layout.slices["means"]] = sd
    at = layout.positions("sds")
    mixture = parameterization.mixture(position, hyper)
    floor = np.full(parameterization.components, SD_FLOOR * detectable_sd)
    lowest = parameterization.encode(mixture._replace(sds=floor), layout.split(position), hyper)
    if not np.allclose(parameterization.mixture(lowest, hyper).sds, floor, atol=0):
        return SearchSpace(scale[size:])  # the prior already keeps the sds above the floor
    return SearchSpace(scale[size:], Bounds(-np.eye(layout.size)[at, size:], -lowest[at]))


def _strength(likelihood: Likelihood, settings: Settings) -> float:
    return 1 / likelihood.n_centers if settings.penalty is None else float(settings.penalty)
