"""The penalized maximum, in arrays: first one component, then the mixture."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgmm_ppl.estimation.em import Problem, unconstrained
from lgmm_ppl.estimation.first_start import (
    ROUGH_FACTOR,
    first_start,
    large_step,
    least_within_sds,
    one_component_position,
)
from lgmm_ppl.estimation.newton import Solution
from lgmm_ppl.estimation.pooled import Pooled, pooled_at
from lgmm_ppl.estimation.profile import Profile, ascend, maximize_all, maximize_mixture
from lgmm_ppl.estimation.sd_range import Parabolas, Peak, broadly_detectable_sd, detectable_sd
from lgmm_ppl.estimation.search import SD_FLOOR, em_problem_on, finish, leading_starts, leading_trails, search_space
from lgmm_ppl.estimation.starts import all_starts
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.penalty import Penalty

# These constants are choices.
TOLERANCE = 1e-8  # the gain in log-likelihood at which an ascent stops
DEFAULT_STARTS = 50
_ROUGH_TOLERANCE = 0.02  # the gain at which the first steps, on rough curves, stop
_SAME_PEAK = 0.5  # in the log of the sd
_PEAK_DEFICIT = 10.0  # in log-likelihood. It leaves room for the error of `Parabolas`
_RIVAL_DEFICIT = 4.0  # a lower peak within this much still holds some of the posterior
_LARGEST_THETA_MOVE = 0.5  # in squared standard errors, beyond which the search is repeated at the new theta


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
        return least_within_sds(self.integral, self.unit_scale)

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


def fit_gaussian(likelihood: Likelihood, settings: Settings) -> GaussianFit:
    """The highest of the one-component likelihood's peaks."""
    if settings.pilot:
        penalty = Penalty(strength=_strength(likelihood, settings), pilots=np.full(1, settings.pilot))
    else:  # with the fit's own variance as pilot, the penalty would move nothing
        penalty = Penalty(strength=0.0, pilots=np.ones(1))
    parameterization = Parameterization.of(likelihood.traced, 1)
    hyper = Hyperparameters.of(likelihood, penalty)

    start = first_start(likelihood, hyper)
    theta_size = len(start.theta)
    finest = detectable_sd(start.information)
    position = one_component_position(likelihood, hyper, start.theta, start.mean, start.sd)
    space = search_space(parameterization, hyper, position, start.sd, finest)
    scale = large_step(start.pooled, likelihood, start.sd)

    def climb(position: np.ndarray) -> Solution[Profile]:
        # The first steps are long and need few digits, so they run on rough curves.
        curves = Curves(likelihood.with_origin(start.mean), position[:theta_size], tolerance_factor=ROUGH_FACTOR)
        rough = integrate(curves, parameterization, hyper, position)
        approach = ascend(rough, space, scale, _ROUGH_TOLERANCE)
        near = approach.point

        exact = integrate(_exact_curves(near.integral), parameterization, hyper, near.integral.position)
        first = maximize_mixture(exact, space)
        ascent = maximize_all(dataclasses.replace(first.point, nearby_hessian=near.hessian), scale, TOLERANCE)
        return dataclasses.replace(ascent, steps=first.steps + ascent.steps[1:], lead_in=approach.steps[:-1])

    first = climb(position)
    solutions = [first]
    for peak in _other_peaks(first.point, finest):
        step = np.pad(peak.beta_step, (0, theta_size - len(peak.beta_step)))
        theta = first.point.position + step
        solutions.append(climb(one_component_position(likelihood, hyper, theta, peak.mean, peak.sd)))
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


def _other_peaks(point: Profile, finest: float) -> list[Peak]:
    """Those that are not the fit's own, and are not far below it."""
    parabolas = Parabolas.around(point)
    sd = max(point.integral.mixture.sds[0], finest / 10)
    lowest = parabolas.profile(sd).value - _PEAK_DEFICIT
    return [
        peak for peak in parabolas.peaks(finest / 10) if peak.value > lowest and abs(np.log(peak.sd / sd)) > _SAME_PEAK
    ]


class Lead(NamedTuple):
    """A good point for a mixture, as from an order test's best split."""

    theta: np.ndarray
    mixture: Mixture
    breaks: np.ndarray  # of the curves that served there

    @classmethod
    def of(cls, at: Integral) -> "Lead":
        return cls(at.curves.theta, at.mixture, at.curves.breaks)


def with_components(one: Estimate, components: int, lead: Lead | None = None) -> Estimate:
    """The fit of that order to the same data. A lead spares most of the steps in theta."""
    gaussian = one.gaussian
    settings = one.settings
    if components == 1:
        return dataclasses.replace(one, solution=gaussian.solution)
    reference = reference_integral(gaussian)
    if lead is not None:
        reference = _integral_at_lead(lead, reference, one)
    best = _search_from(reference, one, components)
    # The starts were ranked at the reference's theta. If that moved far, another maximum may now be highest.
    moved = best.point.position - reference.curves.theta
    if -moved @ gaussian.solution.point.hessian @ moved > _LARGEST_THETA_MOVE:
        again = _search_from(best.point.integral, one, components)
        if again.point.value > best.point.value + 1e-6:
            best = again
    return Estimate(settings, gaussian, best)


def _integral_at_lead(lead: Lead, reference: Integral, one: Estimate) -> Integral:
    problem = em_problem(reference, one, len(lead.mixture.means))
    others = reference.parameterization.layout.split(reference.position)
    others |= one.likelihood.traced.row_layout.split(lead.theta)
    position = problem.parameterization.encode(lead.mixture, others, problem.hyper)
    curves = Curves(reference.curves.likelihood, lead.theta).on(lead.breaks)
    return integrate(curves, problem.parameterization, problem.hyper, position)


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
    if reference.parameterization.components == components:
        starts = Mixture.concatenated([starts, reference.mixture.select(None)])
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


def _strength(likelihood: Likelihood, settings: Settings) -> float:
    """The penalty's a_n."""
    return 1 / likelihood.n_centers if settings.penalty is None else float(settings.penalty)
