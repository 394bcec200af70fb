"""The paper's own algorithm: plain EM on 100 Gauss-Hermite nodes placed on each component."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite import hermgauss

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate, em_problem, reference_integral, search_space
from lgmm_ppl.estimation.newton import Solution, Step, maximize
from lgmm_ppl.estimation.profile import Profile
from lgmm_ppl.estimation.starts import all_starts
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.chebyshev import NODES
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import normalized
from lgmm_ppl.support.compilation import padded

_ABSCISSAS, _WEIGHTS = hermgauss(100)
_STOP = 1e-3  # the paper's
_MOST_STEPS = 2000  # a choice


def paper_estimate(one: Estimate, components: int, start: Integral | None = None) -> Estimate:
    """Starts, as the paper does, from the one-component fit. The end point is then evaluated on the true density."""
    reference, likelihood, gaussian = reference_integral(one.gaussian), one.likelihood, one.gaussian
    problem = em_problem(reference, one, components)
    parameterization, hyper, traced = problem.parameterization, problem.hyper, likelihood.traced
    if (
        parameterization.has_priors(hyper)
        or not traced.structure.gaussian_components
        or len(traced.structure.mixture_sites) > 3
    ):
        raise InputError("method='paper' has closed-form updates only for Gaussian components with flat priors.")
    starts = all_starts(problem, reference.gamma, gaussian.sd, one.settings.starts, one.settings.seed)
    if start is not None:
        reference, starts = start, start.mixture.select(None)
    runs = [
        plain_em(likelihood, reference.curves.theta, starts.select(i), hyper, gaussian.theta_scale)
        for i in range(len(starts.means))
    ]
    theta, mixture, converged, history = max(runs, key=lambda run: run[3][-1].value)
    position = parameterization.encode(mixture, traced.row_layout.split(theta), hyper)
    integral = integrate(Curves(likelihood, theta), parameterization, hyper, position)
    space = search_space(parameterization, hyper, position, gaussian.sd, gaussian.detectable_sd)
    return Estimate(one.settings, gaussian, Solution(Profile(integral, space, converged), converged, history))


@dataclass(frozen=True, eq=False)
class _Expected:
    """The part of the paper's Q that depends on theta."""

    likelihood: Likelihood
    position: np.ndarray
    groups: np.ndarray  # (passes, NODES)
    weights: np.ndarray  # (centres, passes * NODES), the paper's omega
    values: np.ndarray
    grads: np.ndarray

    @property
    def whole(self) -> np.ndarray:
        return self.position

    @property
    def value(self) -> float:
        return float((self.weights * self.values).sum())

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        parts = zip(self.groups, np.split(self.weights, len(self.groups), axis=1), strict=True)
        hessian = np.sum(
            [self.likelihood.hessian(self.position, nodes, part, False)[0] for nodes, part in parts], axis=0
        )
        return np.einsum("ipk,ik->p", self.grads, self.weights), hessian

    def moved(self, theta: np.ndarray) -> "_Expected":
        return _Expected(
            self.likelihood, theta, self.groups, self.weights, *_tabulate(self.likelihood, theta, self.groups)
        )


def _tabulate(likelihood: Likelihood, theta: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, grads = (
        np.concatenate(part, axis=-1) for part in zip(*(likelihood.tabulate(theta, g) for g in groups), strict=True)
    )
    return np.where(np.isfinite(values), values, -1e100), np.where(np.isfinite(grads), grads, 0)


def plain_em(
    likelihood: Likelihood, theta: np.ndarray, mixture: Mixture, hyper: Hyperparameters, scale: np.ndarray
) -> tuple[np.ndarray, Mixture, bool, tuple[Step, ...]]:
    """Section 3.1, step by step: omega_icm, the closed-form M-step, a Newton step for theta, and the stopping rule

    max_l |theta_l(t) - theta_l(t - 1)| / (|theta_l(t - 1)| + 0.001) < 0.001
    """
    strength, pilots = hyper.penalty
    parameterization, history = Parameterization.of(likelihood.traced, len(pilots)), []
    for _ in range(_MOST_STEPS):
        nodes = mixture.means[:, None] + np.sqrt(2) * mixture.sds[:, None] * _ABSCISSAS
        groups = padded(nodes.ravel(), -(-nodes.size // NODES) * NODES).reshape(-1, NODES)
        values, grads = _tabulate(likelihood, theta, groups)
        prior_masses = mixture.weights[:, None] * _WEIGHTS / np.sqrt(np.pi)
        omega, logliks = normalized(values[:, : nodes.size] + np.log(prior_masses).ravel())
        position = parameterization.encode(mixture, likelihood.traced.row_layout.split(theta), hyper)
        history.append(Step(position, float(logliks.sum()) + parameterization.evaluate(position, hyper).prior))

        counts = omega.sum(axis=0).reshape(nodes.shape) + 1e-300
        sizes = counts.sum(axis=1)
        means = (counts * nodes).sum(axis=1) / sizes
        variances = ((counts * (nodes - means[:, None]) ** 2).sum(axis=1) + 2 * strength * pilots) / (
            sizes + 2 * strength
        )
        expected = _Expected(
            likelihood, theta, groups, np.pad(omega, ((0, 0), (0, groups.size - nodes.size))), values, grads
        )
        before = np.concatenate([theta, *mixture])
        theta = maximize(expected, _Expected.moved, scale, 1e-6).point.position
        mixture = Mixture(sizes / len(omega), means, np.sqrt(variances))
        if (np.abs(np.concatenate([theta, *mixture]) - before) / (np.abs(before) + 1e-3)).max() < _STOP:
            return theta, mixture, True, tuple(history)
    return theta, mixture, False, tuple(history)
