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
from lgmm_ppl.likelihood.rows import RowLikelihood
from lgmm_ppl.model.penalty import Penalty

# These constants are choices.
TOLERANCE = 1e-8  # the gain in log-likelihood at which an ascent stops
DEFAULT_STARTS = 50
_ROUGH_FACTOR = 3e3  # times the integral's usual error, for the first steps
_ROUGH_TOLERANCE = 0.02  # the gain at which those stop
SD_FLOOR = 0.01  # times the smallest sd that the data could detect; an sd at the floor counts as 0
_SAME_PEAK = 0.5  # in the log of the sd
_PEAK_DEFICIT = 10.0  # in log-likelihood. It leaves room for the error of `Parabolas`
_RIVAL_DEFICIT = 4.0  # a lower peak within this much still holds some of the posterior
_LARGEST_THETA_MOVE = 0.5  # in squared standard errors, beyond which the search is repeated at the new theta
_KALMAN_TOLERANCE = 1e-4  # the gain at which an ascent on the Gaussian approximation stops
_START_INSIDE = 0.03  # an sd within centres starts at no less than this share of the smallest detectable one
_START_LOGIT = 9.0  # and the logit of the persistence starts no further from 0 than this


@dataclass(frozen=True)
class Settings:
    """The options of `lgmm.fit` that concern estimation."""

    starts: int  # of EM
    seed: int
    penalty: float | None = None  # a_n; 1/n if None
    pilot: float | None = None  # a variance; the one-component fit's if None
    method: str = "newton"  # or "paper"
    se: str = "observed"  # or "scores"
    start: tuple[tuple[str, float], ...] = ()  # by a parameter's name, on the user's scale
    fixed: tuple[tuple[str, float], ...] = ()  # likewise


@dataclass(frozen=True, eq=False)
class GaussianFit:
    """The one-component fit, which gives every later step its start and its sense of scale."""

    solution: Solution[Profile]
    pooled: Pooled  # the regression with no effects of centres or units
    at_zero: Pooled  # what is reported if the sd is 0. It is the same, unless there are units or periods
    theta_scale: np.ndarray  # a large step in each entry of theta
    detectable_sd: float  # about the smallest sd of gamma that these data could tell from 0
    no_variation: bool  # whether the sd is estimated at 0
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
        peaks = [self.integral.mixture, *self.rivals]
        widest = max(float(peak.sds[0]) for peak in peaks)
        return max(self.least_scale, widest)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The maximum for some number of components, with the one-component fit that led to it."""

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
        if self.is_pooled:
            return float(self.gaussian.at_zero.center_logliks.sum())
        return self.integral.loglik

    @property
    def is_pooled(self) -> bool:
        """One component with sd 0. What is reported then comes from `gaussian.at_zero`."""
        return self.components == 1 and self.gaussian.no_variation


def _least_within_sds(at: Integral, unit_scale: float) -> dict[str, float]:
    entries = at.parameterization.traced.ranges.sds
    likelihood = at.curves.likelihood
    least = dict.fromkeys(entries, unit_scale)
    if "dispersion" in least:  # it is seen against the drift, and a variance is known to 1 / sqrt(count)
        steps = likelihood.n_centers * (likelihood.data.layer_sizes[1] - 1)  # from one period to the next
        drift_sd = np.exp(at.curves.theta[entries["drift_sd"]])
        least["dispersion"] = float(drift_sd * steps**-0.25)
    return least


def pooled_position(estimate: Estimate, pooled: Pooled | None = None) -> np.ndarray:
    """The one-component position with the pooled fit's theta, and its gamma as the mean."""
    integral = estimate.gaussian.integral
    pooled = pooled or estimate.gaussian.pooled
    parameterization = integral.parameterization
    theta = pooled.whole[:-1]
    others = parameterization.layout.split(integral.position) | parameterization.traced.row_layout.split(theta)
    mixture = integral.mixture._replace(means=pooled.whole[-1:])
    return parameterization.encode(mixture, others, integral.hyper)


def one_component(likelihood: Likelihood, settings: Settings) -> Estimate:
    gaussian = fit_gaussian(likelihood, settings)
    return Estimate(settings, gaussian, gaussian.solution)


def fit_gaussian(likelihood: Likelihood, settings: Settings, is_rough: bool = False) -> GaussianFit:
    """The highest of the one-component likelihood's peaks. A rough fit serves only as a start."""
    if settings.pilot:
        penalty = Penalty(strength=_strength(likelihood, settings), pilots=np.full(1, settings.pilot))
    else:  # with the fit's own variance as pilot, the penalty would move nothing
        penalty = Penalty(strength=0.0, pilots=np.ones(1))
    parameterization = Parameterization.of(likelihood.traced, 1)
    hyper = Hyperparameters.of(likelihood, penalty)

    start = _layered_start(likelihood, settings, hyper) if likelihood.has_layers else _pooled_start(likelihood, hyper)
    theta_size = len(start.theta)
    finest = detectable_sd(start.information)

    def position_of(theta: np.ndarray, mean: float, sd: float) -> np.ndarray:
        mixture = Mixture(np.ones(1), np.array([mean]), np.array([sd]))
        return parameterization.encode(mixture, likelihood.traced.row_layout.split(theta), hyper)

    position = position_of(start.theta, start.mean, start.sd)
    space = search_space(parameterization, hyper, position, start.sd, finest)
    scale = _large_step(start.pooled, likelihood, start.sd)

    def climb(position: np.ndarray) -> Solution[Profile]:
        # The first steps are long and need few digits, so they run on rough curves.
        curves = Curves(likelihood.with_origin(start.mean), position[:theta_size], tolerance_factor=_ROUGH_FACTOR)
        rough = integrate(curves, parameterization, hyper, position)
        approach = ascend(rough, space, scale, _ROUGH_TOLERANCE)
        near = approach.point
        if is_rough:
            return Solution(near, converged=True, steps=())

        exact = integrate(_exact_curves(near.integral), parameterization, hyper, near.integral.position)
        first = maximize_mixture(exact, space)
        ascent = maximize_all(dataclasses.replace(first.point, nearby_hessian=near.hessian), scale, TOLERANCE)
        return dataclasses.replace(ascent, steps=first.steps + ascent.steps[1:], lead_in=approach.steps[:-1])

    first = climb(position)
    solutions = [first]
    for peak in _other_peaks(first.point, finest):
        step = np.pad(peak.beta_step, (0, theta_size - len(peak.beta_step)))
        solutions.append(climb(position_of(first.point.position + step, peak.mean, peak.sd)))
    best, *lower = sorted(solutions, key=lambda solution: -solution.point.value)
    rivals = [other.point.integral.mixture for other in lower if other.point.value > best.point.value - _RIVAL_DEFICIT]

    no_variation = _is_at_floor(best, finest)
    at_zero = start.pooled
    if no_variation and start.unit_scale:  # units or periods still vary
        at_zero = pooled_at(best.point.integral)
    elif no_variation:  # the pooled fit is what is reported
        best = dataclasses.replace(best, converged=start.converged)
    return GaussianFit(
        solution=best,
        pooled=start.pooled,
        at_zero=at_zero,
        theta_scale=scale,
        detectable_sd=finest,
        no_variation=no_variation,
        least_scale=broadly_detectable_sd(start.information),
        unit_scale=start.unit_scale,
        rivals=tuple(rivals),
    )


def _exact_curves(rough: Integral) -> Curves:
    """A rough integral's curves, now held to the accuracy contract."""
    curves = rough.curves
    if not curves.likelihood.has_layers:
        return dataclasses.replace(curves, tolerance_factor=1.0)
    # The roughness of units and periods is not in the pieces alone, so these are tabulated afresh.
    breaks = [*curves.breaks, *rough.rough(1.0).missing_breaks]
    likelihood = curves.likelihood.with_origin(rough.mixture.means[0])
    return Curves(likelihood, curves.theta).on(breaks)


def _is_at_floor(solution: Solution[Profile], detectable_sd: float) -> bool:
    return bool(solution.point.integral.mixture.sds[0] < 1.5 * SD_FLOOR * detectable_sd)


def with_solution(gaussian: GaussianFit, solution: Solution[Profile]) -> GaussianFit:
    """With another one-component estimate in place of the highest, as from a stated start or with fixed values."""
    no_variation = _is_at_floor(solution, gaussian.detectable_sd)
    at_zero = pooled_at(solution.point.integral) if no_variation else gaussian.at_zero
    return dataclasses.replace(gaussian, solution=solution, no_variation=no_variation, at_zero=at_zero, rivals=())


def _large_step(pooled: Pooled, likelihood: Likelihood, sd: float) -> np.ndarray:
    scale = theta_scale(pooled, likelihood)[:-1]
    beta = slice(likelihood.traced.terms)
    scale[beta] = np.maximum(scale[beta], sd)
    return scale


class _Start(NamedTuple):
    """Where the one-component fit starts."""

    pooled: Pooled
    converged: bool  # whether the pooled fit did
    theta: np.ndarray
    mean: float
    sd: float
    information: np.ndarray  # (centres,): on each centre's gamma
    unit_scale: float = 0.0  # as in `GaussianFit`


def _pooled_start(likelihood: Likelihood, hyper: Hyperparameters) -> _Start:
    """The pooled fit, with an sd from each centre's one-step estimate of its own gamma."""
    unpenalized = hyper._replace(penalty=Penalty(0.0, np.ones(1)))
    pooled, converged = fit_pooled(likelihood, Parameterization.of(likelihood.traced, 1), unpenalized)
    mean = float(pooled.whole[-1])
    information = np.abs(pooled.center_curvatures)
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
    sd = max(sd, broadly_detectable_sd(information))
    return _Start(pooled, converged, theta=pooled.whole[:-1], mean=mean, sd=sd, information=information)


def _layered_start(likelihood: Likelihood, settings: Settings, hyper: Hyperparameters) -> _Start:
    """The maximum of the Gaussian approximation. That is first matched to a fit that takes each unit for a centre."""
    units = layers_of(likelihood).units
    ranges = likelihood.traced.ranges
    by_unit = fit_gaussian(RowLikelihood(units.traced, units.data, units.spec), settings, is_rough=True)
    at = reference_integral(by_unit)
    sd = by_unit.sd
    unit_scale = broadly_detectable_sd(Parabolas.around(by_unit.solution.point).information)
    parameterization = at.parameterization
    curves = Curves(units, at.curves.theta).on(at.curves.breaks)
    level_means = at.gamma
    level_sds = at.gamma_sd
    guesses = {"unit_sd": sd / 3, "drift_sd": sd / 3, "persistence": 0.8}
    position = parameterization.with_values(at.position, hyper, guesses)
    space = search_space(parameterization, hyper, position, sd, unit_scale)
    scale = _large_step(by_unit.pooled, likelihood, sd)
    for _ in range(2):  # the second round matches the approximation where the first put the units' levels
        kalman = KalmanLikelihood(likelihood, curves, units.slides, level_means, level_sds)
        kalman = kalman.with_origin(at.mixture.means[0])
        at = integrate(Curves(kalman, position[: len(scale)]), parameterization, hyper, position)
        at = ascend(at, space, scale, _KALMAN_TOLERANCE).point.integral
        # An exact ascent could not leave the boundary, where the slope in theta vanishes.
        least = {site: _START_INSIDE * each for site, each in _least_within_sds(at, unit_scale).items()}
        theta = ranges.inside(at.curves.theta, least, _START_LOGIT)
        information = centers.information(at)
        level_means, level_sds = kalman.levels(at.curves.theta, at.curves.nodes, at.node_weights)
        sd = max(float(at.mixture.sds[0]), broadly_detectable_sd(information))
        position = parameterization.encode(
            at.mixture._replace(sds=np.array([sd])), likelihood.traced.row_layout.split(theta), hyper
        )
        curves = Curves(units, theta).on(curves.breaks)
    return _Start(
        pooled=by_unit.pooled,
        converged=True,
        theta=theta,
        mean=float(at.mixture.means[0]),
        sd=sd,
        information=information,
        unit_scale=unit_scale,
    )


def _other_peaks(point: Profile, finest: float) -> list[Peak]:
    """Those that are not the fit's own, and are not far below it."""
    parabolas = Parabolas.around(point)
    sd = max(point.integral.mixture.sds[0], finest / 10)
    lowest = parabolas.profile(sd).value - _PEAK_DEFICIT
    return [
        peak for peak in parabolas.peaks(finest / 10) if peak.value > lowest and abs(np.log(peak.sd / sd)) > _SAME_PEAK
    ]


def with_components(one: Estimate, components: int) -> Estimate:
    """The fit of that order to the same data."""
    gaussian = one.gaussian
    settings = one.settings
    if components == 1:
        return dataclasses.replace(one, solution=gaussian.solution)
    best = _search_from(reference_integral(gaussian), one, components)
    # The starts were ranked at the one-component theta. If that moved far, another maximum may now be highest.
    moved = best.point.position - gaussian.solution.point.position
    if -moved @ gaussian.solution.point.hessian @ moved > _LARGEST_THETA_MOVE:
        again = _search_from(best.point.integral, one, components)
        if again.point.value > best.point.value + 1e-6:
            best = again
    return Estimate(settings, gaussian, best)


def reference_integral(gaussian: GaussianFit) -> Integral:
    """The one-component integral, widened to `sd` if its sd is (nearly) 0."""
    integral = gaussian.integral
    if integral.mixture.sds[0] >= gaussian.sd:
        return integral
    wider = integral.mixture._replace(sds=np.array([gaussian.sd]))
    return integral_at(integral, integral.parameterization, integral.hyper, wider)


def em_problem(reference: Integral, one: Estimate, components: int) -> Problem:
    """The problem for that many components. By default the penalty's pilot is the one-component fit's variance."""
    settings = one.settings
    gaussian = one.gaussian
    likelihood = one.likelihood
    sd = gaussian.sd if gaussian.no_variation else gaussian.integral.mixture.sds[0]
    pilot = settings.pilot or sd**2
    penalty = Penalty(strength=_strength(likelihood, settings), pilots=np.full(components, pilot))
    parameterization = Parameterization.of(likelihood.traced, components)
    return em_problem_on(reference, parameterization, Hyperparameters.of(likelihood, penalty), gaussian.detectable_sd)


def _search_from(reference: Integral, one: Estimate, components: int) -> Solution[Profile]:
    problem = em_problem(reference, one, components)
    starts = all_starts(problem, reference.gamma, one.gaussian.sd, one.settings.starts, one.settings.seed)
    return search(reference, problem, starts, one.gaussian)


class EmTrail(NamedTuple):
    """The EM steps that led to an ascent's start."""

    reference: Integral  # at the theta that EM held still
    mixtures: Mixture  # (steps, components)


def search(reference: Integral, problem: Problem, starts: Mixture, gaussian: GaussianFit) -> Solution[Profile]:
    """EM from every start, and then Newton steps from the few that lead."""
    count = len(starts.means)
    free = unconstrained(count, problem.hyper.penalty.pilots)
    [trails] = leading_trails(problem, starts, free, groups=np.zeros(count))
    leaders = [trail.select(-1) for trail in trails]
    best = finish_free(leaders, reference, problem.hyper, gaussian)
    [trail] = (trail for trail, leader in zip(trails, leaders, strict=True) if leader is best.lead_in)
    return dataclasses.replace(best, lead_in=EmTrail(reference, trail))


def em_leaders(estimate: Estimate, reference: Integral, count: int) -> list[Mixture]:
    """The end points of EM that may lead to other maxima."""
    problem = em_problem(reference, estimate, estimate.components)
    starts = all_starts(problem, reference.gamma, estimate.gaussian.sd, count, estimate.settings.seed)
    free = unconstrained(count, problem.hyper.penalty.pilots)
    [leaders] = leading_starts(problem, starts, free, groups=np.zeros(count))
    return leaders


def finish_free(
    leaders: list[Mixture], reference: Integral, hyper: Hyperparameters, gaussian: GaussianFit
) -> Solution[Profile]:
    """The highest maximum above the leaders, with no restriction on the mixture."""
    parameterization = Parameterization.of(reference.parameterization.traced, len(leaders[0].means))
    origin = parameterization.position_with(reference.parameterization.layout.split(reference.position))
    space = search_space(parameterization, hyper, origin, gaussian.sd, gaussian.detectable_sd)
    return finish(
        leaders,
        integral_at=lambda mixture: integral_at(reference, parameterization, hyper, mixture),
        space=space,
        hessian=gaussian.solution.point.hessian,
        theta_scale=gaussian.theta_scale,
        tolerance=TOLERANCE,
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


def _strength(likelihood: Likelihood, settings: Settings) -> float:
    """The penalty's a_n."""
    return 1 / likelihood.n_centers if settings.penalty is None else float(settings.penalty)
