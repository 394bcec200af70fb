"""The posterior's modes. They centre the problem, scale the sampler, and start its chains."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.estimation.estimate import Estimate, em_leaders, integral_at, reference_integral
from lgmm_ppl.estimation.profile import Profile, maximize_all, maximize_mixture
from lgmm_ppl.estimation.search import search_space
from lgmm_ppl.fitting.default_priors import Sampled, posterior_hyperparameters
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
    """A maximum of the posterior density, with Laplace's approximation there."""

    integral: Integral
    root: np.ndarray  # root @ root.T is the covariance of Laplace's approximation

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the mass around it, up to a constant."""
        _, log_volume = np.linalg.slogdet(self.root)
        return self.integral.value + float(log_volume)

    @functools.cached_property
    def beta_hessians(self) -> np.ndarray:
        """Of each centre's log-likelihood: (centres, beta, beta)."""
        at = self.integral
        terms = at.parameterization.traced.terms
        if not terms:
            return np.zeros((len(at.masses), 0, 0))
        return derivatives.center_hessians(at)[:, :terms, :terms]

    def draws(self, count: int, spread: float, rng: np.random.Generator) -> np.ndarray:
        """From Laplace's approximation, made `spread` times as wide."""
        return self.integral.position + spread * rng.standard_normal((count, len(self.root))) @ self.root.T


def find_modes(estimate: Estimate) -> tuple[list[Mode], np.ndarray]:
    """The modes that hold some mass, heaviest first, and their approximate shares."""
    gaussian = estimate.gaussian
    count = estimate.components
    one = reference_integral(gaussian)
    parameterization = Sampled.of(estimate.likelihood.traced, count)
    hyper = posterior_hyperparameters(estimate)
    reference = (one if count == 1 else estimate.integral).rough_if_costly()
    position = inside(estimate, reference.position)
    if not np.array_equal(position, reference.position):
        reference = reference.moved(position)
    space = search_space(parameterization, hyper, estimate.integral.position, gaussian.sd, gaussian.detectable_sd)

    # First in the mixture alone, which needs no pass over the rows
    tops: list[Profile] = []
    starts = [_pulled_in(start, one) for start in _starts(estimate, one)]
    reference = reference.covering(starts)
    for start in starts:
        integral = integral_at(reference, parameterization, hyper, start)
        top = maximize_mixture(integral, space).point
        if not any(_is_relabelled(top.integral.mixture, other.integral.mixture) for other in tops):
            tops.append(top)

    # Then in everything, from those that could hold some mass
    highest = max(top.value for top in tops)
    scale = np.concatenate([gaussian.theta_scale, space.scale])
    modes = []
    for top in tops:
        if top.value > highest - _LARGEST_DEFICIT:
            near = replace(top, nearby_hessian=estimate.solution.point.hessian)
            end = maximize_all(near, gaussian.theta_scale, _TOLERANCE).point
            modes.append(Mode(end.integral, root=_root(end.quick_hessian, scale)))

    modes.sort(key=lambda mode: -mode.log_mass)
    modes = [mode for i, mode in enumerate(modes) if not any(_is_within(mode, other) for other in modes[:i])]
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    kept = int((masses >= _SMALLEST_SHARE * masses.sum()).sum())
    return modes[:kept], masses[:kept] / masses[:kept].sum()


def _starts(estimate: Estimate, reference: Integral) -> list[Mixture]:
    gaussian = estimate.gaussian
    if estimate.components > 1:
        return [estimate.integral.mixture, *em_leaders(estimate, reference, _STARTS)]
    if gaussian.rivals:  # the reference is as wide as the widest peak in the sd, so a narrower fit starts a search too
        return [reference.mixture, gaussian.integral.mixture, *gaussian.rivals]
    return [reference.mixture]


def _pulled_in(start: Mixture, reference: Integral) -> Mixture:
    """From where only a flat prior would let a component go."""
    _, [mean], [spread] = reference.mixture
    means = np.clip(start.means, mean - 9 * spread, mean + 9 * spread)
    return Mixture(start.weights, means, np.minimum(start.sds, 3 * spread))


def _is_relabelled(a: Mixture, b: Mixture) -> bool:
    """Whether two mixtures are about the same, once their components are in one order."""
    a = a.select(np.argsort(a.means + a.sds))
    b = b.select(np.argsort(b.means + b.sds))
    allowed = 0.05 * np.array([np.ones(len(a.sds)), a.sds, a.sds])  # in the weights, the means and the sds
    return bool((np.abs(np.subtract(a, b)) < allowed).all())


def _root(hessian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Of the inverse of minus the Hessian. In a flat direction, the sd is held to two of the large steps `scale`."""
    eigenvalues, axes = np.linalg.eigh(-hessian * scale * scale[:, None])
    return scale[:, None] * axes / np.sqrt(np.maximum(np.abs(eigenvalues), 0.25))


def _is_within(mode: Mode, other: Mode) -> bool:
    """Whether it is less than one sd from the other, in the other's Laplace approximation."""
    z = np.linalg.solve(other.root, mode.integral.position - other.integral.position)
    return bool(np.linalg.norm(z) < 1)
