"""Newton steps to a stationary point of the true density.

Given theta, the mixture is maximised on the tabulated curves, without the rows. Theta then takes Newton steps on
that profile, each of which tabulates the curves again.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from lgmm_ppl.estimation.newton import Bounds, Solution, Step, maximize
from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import MixtureDensity
from lgmm_ppl.model.ranges import Ranges

_MIXTURE_TOLERANCE = 1e-10
_AGREEMENT = 1e-6
# An old Hessian serves while each step leaves at most this share of the last one's gain, and a quick one likewise.
_PROGRESS, _QUICK_PROGRESS, _NEARBY_GAIN = 0.01, 0.25, 0.5  # these set only the speed


@dataclass(frozen=True)
class SearchSpace:
    """For the coordinates after theta: a large step in each, and their constraints."""

    scale: np.ndarray
    bounds: Bounds | None = None


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """Another mixture, evaluated by reweighting the posteriors of `base`: two matrix-vector products."""

    base: Integral
    whole: np.ndarray
    density: MixtureDensity

    @property
    def position(self) -> np.ndarray:
        return self.whole[self.base.parameterization.theta_size :]

    @functools.cached_property
    def ratio(self) -> np.ndarray:
        return np.exp(np.clip(self.density.log_density - self.base.density.log_density, -300, 300))

    @functools.cached_property
    def totals(self) -> np.ndarray:
        return self.base.masses @ self.ratio

    @functools.cached_property
    def value(self) -> float:
        return self.base.loglik + float(np.log(self.totals).sum()) + self.density.prior

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        masses, density, parameterization = self.base.masses, self.density, self.base.parameterization
        scores = masses @ (self.ratio[:, None] * density.grads) / self.totals[:, None]
        counts = self.ratio * ((1 / self.totals) @ masses)
        grad, hessian, at = density.prior_grad.copy(), density.prior_hessian.copy(), parameterization.mixture_index
        grad[at] += scores.sum(axis=0)
        hessian[at[:, None], at] += derivatives.mixture_hessian(density, counts, scores)
        return grad[parameterization.theta_size :], hessian[
            parameterization.theta_size :, parameterization.theta_size :
        ]

    def moved(self, position: np.ndarray) -> "_Reweighted | None":
        base = self.base
        whole = np.concatenate([base.curves.theta, position])
        density = base.parameterization.evaluate(whole, base.hyper, base.grid.nodes)
        if not np.isfinite(density.prior + density.log_density.sum()):
            return None
        if base.grid.too_coarse(density.mixture.means, density.mixture.sds).any():
            base = base.moved(whole, refine_curves=False, mixture=density.mixture)
            density = base.density
        return _Reweighted(base, whole, density)


def maximize_mixture(start: Integral, space: SearchSpace) -> Solution["Profile"]:
    """With theta fixed. The end point is integrated afresh, and the ascent resumes if that changes its value."""
    best, history = start, [Step(start.position, start.value)]
    for _ in range(20):
        origin = _Reweighted(best, best.position, best.density)
        ascent = maximize(origin, _Reweighted.moved, space.scale, _MIXTURE_TOLERANCE, bounds=space.bounds)
        if ascent.point is origin:
            return Solution(Profile(best, space, ascent.converged), ascent.converged, tuple(history))
        end = ascent.point.base.moved(ascent.point.whole, mixture=ascent.point.density.mixture)
        agrees = abs(end.value - ascent.point.value) < _AGREEMENT + 1e-14 * abs(end.value)
        if end.value > best.value:
            best = end
            history.append(Step(end.position, end.value))
        elif not agrees:  # the curves misled the ascent; they are better now
            best = end.moved(best.position)
        if agrees:
            return Solution(Profile(best, space, ascent.converged), ascent.converged, tuple(history))
    return Solution(Profile(best, space, False), False, tuple(history))


@dataclass(frozen=True, eq=False)
class Profile:
    """Theta, with the mixture at its maximum."""

    integral: Integral
    space: SearchSpace
    mixture_converged: bool
    nearby_hessian: np.ndarray | None = None  # the profile's Hessian somewhere nearby
    last_gain: float = np.inf
    tolerance: float = 0.0  # of the ascent, which needs no fresh Hessian to end

    @property
    def position(self) -> np.ndarray:
        return self.integral.curves.theta

    @property
    def whole(self) -> np.ndarray:
        return self.integral.position

    @property
    def value(self) -> float:
        return self.integral.value

    @functools.cached_property
    def grad(self) -> np.ndarray:
        return derivatives.gradient(self.integral)[: len(self.position)]

    def predicted_gain(self, hessian: np.ndarray) -> float:
        """The gain that a Newton step in theta predicts."""
        grad = self.grad * ~(self.is_at_floor & (self.grad < 0))
        return float(grad @ absolute_inverse(hessian) @ grad / 2)

    @functools.cached_property
    def full_hessian(self) -> np.ndarray:
        """Of the whole objective, exactly here."""
        return derivatives.hessian(self.integral)

    @functools.cached_property
    def quick_hessian(self) -> np.ndarray:
        """Of the whole objective, near enough for anything but standard errors."""
        is_quicker = self.integral.curves.likelihood.has_layers
        return derivatives.hessian(self.integral, is_quick=True) if is_quicker else self.full_hessian

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        """The profile's. A fresh one costs a pass over the rows, so an old one serves while it converges fast."""
        most = max(min(_NEARBY_GAIN, _PROGRESS * self.last_gain), self.tolerance)
        if self.nearby_hessian is not None and self.predicted_gain(self.nearby_hessian) < most:
            return self.nearby_hessian
        quick = self._profiled(self.quick_hessian)
        is_slow = max(_QUICK_PROGRESS * self.last_gain, self.tolerance) < self.predicted_gain(quick) < _NEARBY_GAIN
        return self._profiled(self.full_hessian) if is_slow else quick

    def _profiled(self, full: np.ndarray) -> np.ndarray:
        size = len(self.position)
        cross = full[:size, size:]
        return np.asarray(full[:size, :size] + cross @ absolute_inverse(full[size:, size:]) @ cross.T)

    @property
    def ranges(self) -> Ranges:
        return self.integral.parameterization.traced.ranges

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        is_free = ~(self.is_at_floor & (self.grad < 0))
        hessian = (self.hessian - np.diag(self.grad * self.ranges.bends(self.position))) * np.outer(is_free, is_free)
        return self.grad * is_free, hessian - np.diag(np.where(is_free, 0.0, 1.0))

    @property
    def is_at_floor(self) -> np.ndarray:
        """By entry of theta. The floor moves with drift_sd, so within a factor of 2 counts as on it."""
        return self.position < self.ranges.floors(self.position) + np.log(2)

    def moved(self, theta: np.ndarray, tolerance: float) -> "Profile | None":
        theta = np.where(
            self.ranges.bends(self.position), self.ranges.stepped(self.position, theta - self.position), theta
        )
        start = self.integral.moved(np.concatenate([theta, self.integral.position[len(theta) :]]))
        if not np.isfinite(start.value):
            return None
        end = maximize_mixture(start, self.space).point
        gain = self.predicted_gain(self.hessian)
        return replace(end, nearby_hessian=self.hessian, last_gain=gain, tolerance=tolerance)


def maximize_all(start: Profile, theta_scale: np.ndarray, tolerance: float) -> Solution[Profile]:
    integral = start.integral
    noise = integral.curves.likelihood.costs.noise
    kinks = integral.parameterization.kinks(integral.hyper)
    move = functools.partial(Profile.moved, tolerance=max(tolerance, noise))
    ascent = maximize(start, move, theta_scale, tolerance, kinks=kinks, most_steps=60, noise=noise)
    exact = not ascent.point.integral.missing_breaks and ascent.point.integral.curves.likelihood.is_accurate
    return Solution(ascent.point, ascent.converged and ascent.point.mixture_converged and exact, ascent.steps)


def ascend(start: Integral, space: SearchSpace, theta_scale: np.ndarray, tolerance: float) -> Solution[Profile]:
    """First in the mixture alone, and then in everything."""
    first = maximize_mixture(start, space)
    found = maximize_all(first.point, theta_scale, tolerance)
    return replace(found, steps=first.steps + found.steps[1:])


def absolute_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse with every eigenvalue made positive, and flat directions left out."""
    unit = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-300)
    eigenvalues, axes = np.linalg.eigh(matrix * unit * unit[:, None])
    kept = np.abs(eigenvalues) > 1e-12
    axes = axes[:, kept] * unit[:, None]
    return (axes / np.abs(eigenvalues[kept])) @ axes.T
