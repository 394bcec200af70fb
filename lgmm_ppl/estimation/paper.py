"""The paper's own algorithm: plain EM on 100 Gauss-Hermite nodes placed on each component."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermgauss

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate, em_problem, reference_integral
from lgmm_ppl.estimation.newton import Solution, Step, maximize
from lgmm_ppl.estimation.profile import Profile
from lgmm_ppl.estimation.search import search_space
from lgmm_ppl.estimation.starts import all_starts
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.chebyshev import NODES
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import normalized
from lgmm_ppl.support.compilation import padded, rounded_up

_ABSCISSAS, _WEIGHTS = hermgauss(100)  # d_m and w_m
_STOP = 1e-3  # the paper's
_MOST_STEPS = 2000  # a choice


class EmRun(NamedTuple):
    """Where EM ended, from one start."""

    theta: np.ndarray
    mixture: Mixture
    converged: bool
    history: tuple[Step, ...]


def plain_em(
    likelihood: Likelihood, theta: np.ndarray, mixture: Mixture, hyper: Hyperparameters, scale: np.ndarray
) -> EmRun:
    """Section 3.1, step by step. `scale` is a large step in each entry of theta."""
    a_n, pilots = hyper.penalty
    parameterization = Parameterization.of(likelihood.traced, len(pilots))
    history = []
    for _ in range(_MOST_STEPS):
        before = np.concatenate([theta, *mixture])

        # The nodes: gamma_cm = mu_c + sqrt(2) sigma_c d_m. A pass over the rows takes NODES of them.
        nodes = mixture.means[:, None] + np.sqrt(2) * mixture.sds[:, None] * _ABSCISSAS
        passes = padded(nodes.ravel(), rounded_up(nodes.size, NODES)).reshape(-1, NODES)
        values, grads = _tabulate(likelihood, theta, passes)

        # E-step: omega_icm is proportional to pi_c w_m f(Y_i | gamma_cm; theta)
        prior_masses = mixture.weights[:, None] * _WEIGHTS / np.sqrt(np.pi)
        omega, logliks = normalized(values[:, : nodes.size] + np.log(prior_masses).ravel())

        position = parameterization.encode(mixture, likelihood.traced.row_layout.split(theta), hyper)
        penalty = parameterization.evaluate(position, hyper).prior
        history.append(Step(position, float(logliks.sum()) + penalty))

        # M-step, with n_c = sum_im omega_icm:
        # pi_c = n_c / n
        # mu_c = sum_im omega_icm gamma_cm / n_c
        # sigma_c^2 = (sum_im omega_icm (gamma_cm - mu_c)^2 + 2 a_n sigma_pilot^2) / (n_c + 2 a_n)
        counts = omega.sum(axis=0).reshape(nodes.shape) + 1e-300
        n_c = counts.sum(axis=1)
        means = (counts * nodes).sum(axis=1) / n_c
        squares = (counts * (nodes - means[:, None]) ** 2).sum(axis=1)
        variances = (squares + 2 * a_n * pilots) / (n_c + 2 * a_n)
        mixture = Mixture(weights=n_c / len(omega), means=means, sds=np.sqrt(variances))

        # M-step for theta, by Newton's method
        omega = np.pad(omega, ((0, 0), (0, passes.size - nodes.size)))
        q = _QOfTheta(likelihood, position=theta, passes=passes, omega=omega, values=values, grads=grads)
        theta = maximize(q, _QOfTheta.moved, scale, tolerance=1e-6).point.position

        # Stop when |after - before| / (|before| + 0.001) < 0.001 for every parameter.
        after = np.concatenate([theta, *mixture])
        change = np.abs(after - before) / (np.abs(before) + 1e-3)
        if change.max() < _STOP:
            return EmRun(theta, mixture, converged=True, history=tuple(history))
    return EmRun(theta, mixture, converged=False, history=tuple(history))


def paper_estimate(one: Estimate, components: int, start: Integral | None = None) -> Estimate:
    """Starts, as the paper does, from the one-component fit. The end point is then evaluated on the true density."""
    reference = reference_integral(one.gaussian)
    likelihood = one.likelihood
    gaussian = one.gaussian
    problem = em_problem(reference, one, components)
    parameterization = problem.parameterization
    hyper = problem.hyper
    traced = likelihood.traced
    structure = traced.structure
    has_other_sites = len(structure.mixture_sites) > len(Mixture._fields)
    if parameterization.has_priors(hyper) or not structure.gaussian_components or has_other_sites:
        raise InputError("method='paper' has closed-form updates only for Gaussian components with flat priors.")
    starts = all_starts(problem, reference.gamma, gaussian.sd, one.settings.starts, one.settings.seed)
    if start is not None:
        reference = start
        starts = start.mixture.select(None)
    runs = [
        plain_em(likelihood, reference.curves.theta, starts.select(i), hyper, gaussian.theta_scale)
        for i in range(len(starts.means))
    ]
    best = max(runs, key=lambda run: run.history[-1].value)

    position = parameterization.encode(best.mixture, traced.row_layout.split(best.theta), hyper)
    integral = integrate(Curves(likelihood, best.theta), parameterization, hyper, position)
    space = search_space(parameterization, hyper, position, gaussian.sd, gaussian.detectable_sd)
    end = Profile(integral, space, mixture_converged=best.converged)
    return Estimate(one.settings, gaussian, Solution(end, best.converged, best.history))


@dataclass(frozen=True, eq=False)
class _QOfTheta:
    """The part of the paper's Q that depends on theta: sum_icm omega_icm log f(Y_i | gamma_cm; theta)."""

    likelihood: Likelihood
    position: np.ndarray  # theta
    passes: np.ndarray  # (passes, NODES): the nodes gamma_cm
    omega: np.ndarray  # (centres, passes * NODES)
    values: np.ndarray  # log f, of the same shape
    grads: np.ndarray  # (centres, theta, passes * NODES)

    @property
    def whole(self) -> np.ndarray:
        return self.position

    @property
    def value(self) -> float:
        return float((self.omega * self.values).sum())

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        grad = np.einsum("ipk,ik->p", self.grads, self.omega)
        hessians = []
        for nodes, omega in zip(self.passes, np.split(self.omega, len(self.passes), axis=1), strict=True):
            [hessian] = self.likelihood.hessian(self.position, nodes, omega, by_center=False)
            hessians.append(hessian)
        return grad, np.stack(hessians).sum(axis=0)

    def moved(self, theta: np.ndarray) -> "_QOfTheta":
        values, grads = _tabulate(self.likelihood, theta, self.passes)
        return replace(self, position=theta, values=values, grads=grads)


def _tabulate(likelihood: Likelihood, theta: np.ndarray, passes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log f(Y_i | gamma; theta) and its gradient at all the nodes, kept finite."""
    tables = [likelihood.tabulate(theta, nodes) for nodes in passes]
    values = np.concatenate([values for values, _ in tables], axis=-1)
    grads = np.concatenate([grads for _, grads in tables], axis=-1)
    return np.where(np.isfinite(values), values, -1e100), np.where(np.isfinite(grads), grads, 0)
