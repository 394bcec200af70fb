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

_MIXTURE_TOLERANCE = 1e-10  # the gain at which the mixture's ascent stops
_AGREEMENT = 1e-6  # between a reweighted value and one that is integrated afresh

# These set only the speed.
_PROGRESS = 0.01  # an old Hessian serves while each step leaves at most this share of the last one's gain
_QUICK_PROGRESS = 0.25  # likewise for a quick Hessian
_NEARBY_GAIN = 0.5  # a predicted gain under which the maximum is near


@dataclass(frozen=True)
class SearchSpace:
    """For the coordinates after theta: a large step in each, and their constraints."""

    scale: np.ndarray
    bounds: Bounds | None = None


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """Another mixture g, evaluated by reweighting the posteriors of `base`, whose mixture is g_0.

    l_i(g) = l_i(g_0) + log E_0(g(gamma) / g_0(gamma) | Y_i), which takes one matrix-vector product for all centres
    """

    base: Integral
    whole: np.ndarray
    density: MixtureDensity

    @property
    def position(self) -> np.ndarray:
        return self.whole[self.base.parameterization.theta_size :]

    @functools.cached_property
    def ratio(self) -> np.ndarray:
        """g / g_0 at the nodes."""
        return np.exp(np.clip(self.density.log_density - self.base.density.log_density, -300, 300))

    @functools.cached_property
    def totals(self) -> np.ndarray:
        """E_0(g / g_0 | Y_i): (centres,)."""
        return self.base.masses @ self.ratio

    @functools.cached_property
    def value(self) -> float:
        return self.base.loglik + float(np.log(self.totals).sum()) + self.density.prior

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        masses = self.base.masses
        density = self.density
        parameterization = self.base.parameterization
        scores = masses @ (self.ratio[:, None] * density.grads) / self.totals[:, None]
        counts = self.ratio * ((1 / self.totals) @ masses)
        grad = density.prior_grad.copy()
        hessian = density.prior_hessian.copy()
        at = parameterization.mixture_index
        grad[at] += scores.sum(axis=0)
        hessian[at[:, None], at] += derivatives.mixture_hessian(density, counts, scores)
        after_theta = slice(parameterization.theta_size, None)
        return grad[after_theta], hessian[after_theta, after_theta]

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
    best = start
    history = [Step(start.position, start.value)]

    def solution(converged: bool) -> Solution[Profile]:
        return Solution(Profile(best, space, converged), converged, tuple(history))

    for _ in range(20):
        origin = _Reweighted(best, best.position, best.density)
        ascent = maximize(origin, _Reweighted.moved, space.scale, _MIXTURE_TOLERANCE, bounds=space.bounds)
        top = ascent.point
        if top is origin:
            return solution(ascent.converged)

        end = top.base.moved(top.whole, mixture=top.density.mixture)
        agrees = abs(end.value - top.value) < _AGREEMENT + 1e-14 * abs(end.value)
        if end.value > best.value:
            best = end
            history.append(Step(end.position, end.value))
        elif not agrees:  # the curves misled the ascent; they are better now
            best = end.moved(best.position)
        if agrees:
            return solution(ascent.converged)
    return solution(converged=False)


@dataclass(frozen=True, eq=False)
class Profile:
    """Theta, with the mixture at its maximum."""

    integral: Integral
    space: SearchSpace
    mixture_converged: bool
    nearby_hessian: np.ndarray | None = None  # the profile's Hessian somewhere nearby
    last_gain: float = np.inf  # that the step which led here predicted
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

    @property
    def _is_free(self) -> np.ndarray:
        """By entry of theta: all but those that push against their floor."""
        return ~(self.is_at_floor & (self.grad < 0))

    def predicted_gain(self, hessian: np.ndarray) -> float:
        """The gain that a Newton step in theta predicts: grad' (-hessian)^-1 grad / 2."""
        grad = np.where(self._is_free, self.grad, 0.0)
        return float(grad @ absolute_inverse(hessian) @ grad / 2)

    @functools.cached_property
    def full_hessian(self) -> np.ndarray:
        """Of the whole objective, exactly here."""
        return derivatives.hessian(self.integral)

    @functools.cached_property
    def quick_hessian(self) -> np.ndarray:
        """Of the whole objective, near enough for anything but standard errors."""
        if self.integral.curves.likelihood.has_layers:
            return derivatives.hessian(self.integral, is_quick=True)
        return self.full_hessian

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        """The profile's. A fresh one costs a pass over the rows, so an old one serves while it converges fast."""
        most = max(min(_NEARBY_GAIN, _PROGRESS * self.last_gain), self.tolerance)
        if self.nearby_hessian is not None and self.predicted_gain(self.nearby_hessian) < most:
            return self.nearby_hessian
        quick = self._profiled(self.quick_hessian)
        expected = max(_QUICK_PROGRESS * self.last_gain, self.tolerance)
        is_slow = expected < self.predicted_gain(quick) < _NEARBY_GAIN
        return self._profiled(self.full_hessian) if is_slow else quick

    def _profiled(self, full: np.ndarray) -> np.ndarray:
        """H_tt - H_tm H_mm^-1 H_mt, for theta (t) and the mixture (m). At a maximum, H_mm is negative definite."""
        size = len(self.position)
        cross = full[:size, size:]
        return np.asarray(full[:size, :size] + cross @ absolute_inverse(full[size:, size:]) @ cross.T)

    @property
    def ranges(self) -> Ranges:
        return self.integral.parameterization.traced.ranges

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """In the coordinates of `Ranges.bends`. An entry that is not free has no slope, and so takes no step."""
        is_free = self._is_free
        hessian = self.hessian - np.diag(self.grad * self.ranges.bends(self.position))
        hessian = np.where(np.outer(is_free, is_free), hessian, -np.eye(len(is_free)))
        return np.where(is_free, self.grad, 0.0), hessian

    @property
    def is_at_floor(self) -> np.ndarray:
        """By entry of theta. The floor moves with drift_sd, so within a factor of 2 counts as on it."""
        return self.position < self.ranges.floors(self.position) + np.log(2)

    def moved(self, theta: np.ndarray, tolerance: float) -> "Profile | None":
        """The profile after a Newton step to `theta`, or None if the density is 0 there."""
        is_bent = self.ranges.bends(self.position) != 0
        bent = self.ranges.stepped(self.position, theta - self.position)
        theta = np.where(is_bent, bent, theta)
        others = self.integral.position[len(theta) :]
        start = self.integral.moved(np.concatenate([theta, others]))
        if not np.isfinite(start.value):
            return None
        end = maximize_mixture(start, self.space).point
        gain = self.predicted_gain(self.hessian)
        return replace(end, nearby_hessian=self.hessian, last_gain=gain, tolerance=tolerance)


def maximize_all(start: Profile, theta_scale: np.ndarray, tolerance: float) -> Solution[Profile]:
    """Newton steps in theta, with the mixture maximised again after each."""
    integral = start.integral
    noise = integral.curves.likelihood.costs.noise
    kinks = integral.parameterization.kinks(integral.hyper)
    move = functools.partial(Profile.moved, tolerance=max(tolerance, noise))
    ascent = maximize(start, move, theta_scale, tolerance, kinks=kinks, most_steps=60, noise=noise)
    end = ascent.point
    is_exact = not end.integral.missing_breaks and end.integral.curves.likelihood.is_accurate
    return replace(ascent, converged=ascent.converged and end.mixture_converged and is_exact)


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
