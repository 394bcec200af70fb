"""The fit with one gamma for all centres. It finds the outcome's scale, starts the rest, and shows separation."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.newton import maximize
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization

_SEPARATED_SE_GROWTH = 300.0


class Divergence(InputError):
    """Some coefficients grow without bound, as they do under separation."""

    def __init__(self, terms: list[int]) -> None:
        super().__init__(terms)
        self.terms = terms


@dataclass(frozen=True, eq=False)
class Pooled:
    """The pooled model at one point."""

    whole: np.ndarray  # (theta, gamma)
    varied: np.ndarray  # which of those the present stage moves
    center_logliks: np.ndarray
    center_scores: np.ndarray  # (centres, theta + 1)
    center_curvatures: np.ndarray  # second derivatives in gamma
    value: float  # this and the next two include the priors
    grad: np.ndarray
    hessian: np.ndarray

    @property
    def position(self) -> np.ndarray:
        return self.whole[self.varied]

    @property
    def scale(self) -> np.ndarray:
        """The standard errors that the diagonal alone implies."""
        return 1 / np.sqrt(np.abs(np.diag(self.hessian)) + 1e-300)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grad[self.varied], self.hessian[np.ix_(self.varied, self.varied)]


def _evaluator(
    likelihood: Likelihood, parameterization: Parameterization, hyper: Hyperparameters
) -> Callable[[np.ndarray, np.ndarray], Pooled]:
    places = np.append(np.arange(likelihood.size), parameterization.layout.positions("means"))
    origin = np.zeros(parameterization.layout.size)
    # The prior on the mean counts only if that site is gamma's own coordinate, not a transform of it.
    has_prior = np.append(np.ones(likelihood.size), parameterization.mixture(origin + 0.5, hyper).means == 0.5)

    def evaluate(whole: np.ndarray, varied: np.ndarray) -> Pooled:
        values, scores, in_gamma, hessian = likelihood.pooled(whole[:-1], whole[-1])
        position = origin.copy()
        position[places] = whole * has_prior
        density = parameterization.evaluate(position, hyper)
        grad = scores.sum(axis=0) + density.prior_grad[places] * has_prior
        hessian = hessian + density.prior_hessian[np.ix_(places, places)] * np.outer(has_prior, has_prior)
        return Pooled(whole, varied, values, scores, in_gamma, float(values.sum()) + density.prior, grad, hessian)

    return evaluate


def pooled_at(fit: Integral) -> Pooled:
    """At the estimates of a one-component fit whose sd has all but vanished."""
    whole = np.append(fit.curves.theta, fit.mixture.means)
    return _evaluator(fit.curves.likelihood, fit.parameterization, fit.hyper)(whole, np.arange(len(whole)))


def fit_pooled(
    likelihood: Likelihood, parameterization: Parameterization, hyper: Hyperparameters
) -> tuple[Pooled, bool]:
    """Frees gamma, then beta, then the rest: a dispersion far from its scale would throw the first steps off."""
    size = likelihood.size
    terms = likelihood.traced.terms
    own = likelihood.traced.outcome_size
    evaluate = _evaluator(likelihood, parameterization, hyper)
    kinks = np.append(parameterization.kinks(hyper), 0)

    def move(point: Pooled, position: np.ndarray) -> Pooled | None:
        whole = point.whole.copy()
        whole[point.varied] = position
        trial = evaluate(whole, point.varied)
        return trial if np.isfinite(trial.value + trial.hessian.sum()) else None

    def stage(
        point: Pooled, varied: np.ndarray, scale: np.ndarray, radius: float, tolerance: float
    ) -> tuple[Pooled, bool]:
        start = dataclasses.replace(point, varied=varied)
        ascent = maximize(start, move, scale[varied], tolerance, radius=radius, kinks=kinks[varied])
        return ascent.point, ascent.converged

    point = _start(evaluate, likelihood, parameterization, hyper)
    if not np.isfinite(point.value):
        raise InputError("The model's log density is not finite at its start. Do all outcomes lie in its support?")
    point, _ = stage(point, np.array([size]), point.scale, 1e100, 1e-2 * likelihood.n_rows)
    linear = np.append(np.arange(terms), size)
    before = _standard_errors(point, linear)
    scale = point.scale
    point, _ = stage(point, linear, scale, 1e100, 1e-4)
    nearly = _standard_errors(point, linear)
    point, converged = stage(point, linear, scale, 1e100, 1e-9)
    # One far value also makes a standard error grow, but only under separation does it never settle.
    after = _standard_errors(point, linear)
    if diverging := np.flatnonzero(((after > _SEPARATED_SE_GROWTH * before) & (after > 5 * nearly))[:-1]).tolist():
        raise Divergence(diverging)
    if own > terms:
        others = np.arange(terms, own)
        point, _ = stage(point, others, np.ones(size + 1), 1.0, 1e-2)
        point, converged = stage(point, np.append(np.arange(own), size), theta_scale(point, likelihood), 1.0, 1e-9)
    return point, converged


def _start(
    evaluate: Callable[[np.ndarray, np.ndarray], Pooled],
    likelihood: Likelihood,
    parameterization: Parameterization,
    hyper: Hyperparameters,
) -> Pooled:
    """About 0 for beta and gamma. The model's own sites start at 0 too, unless another value is plainly better."""
    size = likelihood.size
    own_sites = slice(likelihood.traced.terms, likelihood.traced.outcome_size)
    # Not at exact zeros, where automatic derivatives of |x| and max(x, 0) are wrong.
    zeros = np.append(np.full(size, 1e-11), 0.0123)

    def with_own_sites(values: np.ndarray | float) -> Pooled:
        whole = zeros.copy()
        whole[own_sites] += values
        return evaluate(whole, np.array([size]))

    point = with_own_sites(0.0)
    if own_sites.start == own_sites.stop:
        return point
    at_one = with_own_sites(1.0)  # a site that is a scale, although its prior is on the whole line, cannot start at 0
    if np.isfinite(at_one.value) and not point.value > -1e9 * (1 + abs(at_one.value)):
        point = at_one
    if likelihood.spec.model is None:
        return point
    # At a rate of misreporting of 1/2, say, the likelihood is flat. Its prior knows better.
    from_priors = with_own_sites(parameterization.prior_medians(hyper)[own_sites])
    return from_priors if from_priors.value > point.value else point


def theta_scale(point: Pooled, likelihood: Likelihood) -> np.ndarray:
    """A large step in (theta, gamma): about what one row could resolve, and 1 for a dispersion or shape."""
    scale = np.maximum(point.scale, point.scale[-1]) * np.sqrt(likelihood.n_rows)
    scale[likelihood.traced.terms : -1] = 1
    return scale


def _standard_errors(point: Pooled, at: np.ndarray) -> np.ndarray:
    eigenvalues, axes = np.linalg.eigh(point.hessian[np.ix_(at, at)])
    return np.sqrt(axes**2 @ (1 / np.maximum(np.abs(eigenvalues), 1e-16 * np.abs(eigenvalues).max() + 1e-300)))
