"""The posterior's modes. They centre the problem, scale the sampler, and start its chains."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.estimation.estimate import Estimate, em_leaders, integral_at, reference_integral, search_space
from lgmm_ppl.estimation.profile import Profile, maximize_all, maximize_mixture
from lgmm_ppl.fitting.export.priors import Sampled, default_priors
from lgmm_ppl.fitting.inference.stated import inside
from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import Mixture

# All are choices.
_SMALLEST_SHARE = 0.02  # of the posterior, for a mode to be reported
_LARGEST_DEFICIT = 8.0  # in log density; a maximum further below the highest could hardly hold that share
_STARTS = 32
_TOLERANCE = 0.01  # in log density. A mode only centres the sampler, so it need not be exact


@dataclass(frozen=True, eq=False)
class Mode:
    integral: Integral
    root: np.ndarray  # root @ root.T is the covariance of Laplace's approximation

    @property
    def log_mass(self) -> float:
        return self.integral.value + float(np.linalg.slogdet(self.root)[1])

    @functools.cached_property
    def beta_hessians(self) -> np.ndarray:
        """Of each centre's log-likelihood: (centres, beta, beta)."""
        at, terms = self.integral, self.integral.parameterization.traced.terms
        return derivatives.center_hessians(at)[:, :terms, :terms] if terms else np.zeros((len(at.masses), 0, 0))

    def draws(self, count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
        """From Laplace's approximation, made `spread` times as wide."""
        return self.integral.position + spread * rng.standard_normal((count, len(self.root))) @ self.root.T


def find_modes(estimate: Estimate) -> tuple[list[Mode], np.ndarray]:
    """The modes that hold some mass, heaviest first, and their approximate shares."""
    gaussian, count = estimate.gaussian, estimate.components
    reference = reference_integral(gaussian)
    parameterization = Sampled.of(estimate.likelihood.traced, count)
    hyper = estimate.integral.hyper._replace(constants=default_priors(estimate))
    if count == 1:  # the reference is as wide as the widest peak in the sd, so a narrower fit starts a search too
        starts = [reference.mixture, *([gaussian.integral.mixture, *gaussian.rivals] if gaussian.rivals else [])]
    else:
        starts = [estimate.integral.mixture, *em_leaders(estimate, reference, _STARTS)]
    reference = reference.rough_if_costly()
    if not np.array_equal(position := inside(estimate, reference.position), reference.position):
        reference = reference.moved(position)
    space = search_space(parameterization, hyper, estimate.integral.position, gaussian.sd, gaussian.detectable_sd)
    tops: list[Profile] = []
    for start in starts:
        top = maximize_mixture(
            integral_at(reference, parameterization, hyper, _pulled_in(start, reference)), space
        ).point
        if not any(_is_relabelled(top.integral.mixture, other.integral.mixture) for other in tops):
            tops.append(top)
    highest = max(top.value for top in tops)
    tops = [
        maximize_all(
            replace(top, nearby_hessian=estimate.solution.point.hessian), gaussian.theta_scale, _TOLERANCE
        ).point
        for top in tops
        if top.value > highest - _LARGEST_DEFICIT
    ]
    scale = np.concatenate([gaussian.theta_scale, space.scale])
    modes = sorted(
        (Mode(top.integral, _root(top.quick_hessian, scale)) for top in tops),
        key=lambda mode: -mode.log_mass,
    )
    modes = [mode for i, mode in enumerate(modes) if not any(_is_within(mode, other) for other in modes[:i])]
    shares = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    kept = int((shares >= _SMALLEST_SHARE * shares.sum()).sum())
    return modes[:kept], shares[:kept] / shares[:kept].sum()


def _pulled_in(start: Mixture, reference: Integral) -> Mixture:
    """From where only a flat prior would let a component go."""
    _, [mean], [spread] = reference.mixture
    means = np.clip(start.means, mean - 9 * spread, mean + 9 * spread)
    return Mixture(start.weights, means, np.minimum(start.sds, 3 * spread))


def _is_relabelled(a: Mixture, b: Mixture) -> bool:
    a, b = (mixture.select(np.argsort(mixture.means + mixture.sds)) for mixture in (a, b))
    return bool((np.abs(np.subtract(a, b)) < 0.05 * np.array([np.ones(len(a.sds)), a.sds, a.sds])).all())


def _root(hessian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    eigenvalues, axes = np.linalg.eigh(-hessian * scale * scale[:, None])
    return scale[:, None] * axes / np.sqrt(np.maximum(np.abs(eigenvalues), 0.25))


def _is_within(mode: Mode, other: Mode) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(other.root, mode.integral.position - other.integral.position)) < 1)
