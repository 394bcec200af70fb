"""Newton steps to a stationary point of the true density.

Given theta, the mixture is maximised on the tabulated curves, without the rows. Theta then takes Newton steps on
that profile, each of which tabulates the curves again.
"""

import functools
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.density import derivatives
from lgmm_ppl.density.integral import Integral
from lgmm_ppl.density.mixing import Mixing
from lgmm_ppl.estimation.newton import Bounds, Solution, maximize

_MIXTURE_TOLERANCE = 1e-10
_AGREEMENT = 1e-6


@dataclass(frozen=True)
class Terrain:
    """For the coordinates after theta: a large step in each, and their constraints."""

    scale: np.ndarray
    bounds: Bounds | None = None


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """Another mixture, evaluated by reweighting the posteriors of `base`: two matrix-vector products."""

    base: Integral
    whole: np.ndarray
    mixing: Mixing

    @property
    def position(self) -> np.ndarray:
        return self.whole[self.base.coordinates.theta_size :]

    @functools.cached_property
    def ratio(self) -> np.ndarray:
        return np.exp(np.clip(self.mixing.log_density - self.base.mixing.log_density, -300, 300))

    @functools.cached_property
    def totals(self) -> np.ndarray:
        return self.base.masses @ self.ratio

    @functools.cached_property
    def value(self) -> float:
        return self.base.loglik + float(np.log(self.totals).sum()) + self.mixing.prior

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        masses, mixing, coordinates = self.base.masses, self.mixing, self.base.coordinates
        scores = masses @ (self.ratio[:, None] * mixing.slopes) / self.totals[:, None]
        counts = self.ratio * ((1 / self.totals) @ masses)
        slope, bend, at = mixing.prior_slope.copy(), mixing.prior_bend.copy(), coordinates.mixing
        slope[at] += scores.sum(axis=0)
        bend[at[:, None], at] += derivatives.mixing_hessian(mixing, counts, scores)
        return slope[coordinates.theta_size :], bend[coordinates.theta_size :, coordinates.theta_size :]

    def moved(self, position: np.ndarray) -> "_Reweighted | None":
        base = self.base
        whole = np.concatenate([base.curves.theta, position])
        mixing = base.coordinates.evaluate(whole, base.context, base.grid.nodes)
        if not np.isfinite(mixing.prior + mixing.log_density.sum()):
            return None
        if base.grid.too_coarse(mixing.mixture.means, mixing.mixture.sds).any():
            base = base.moved(whole, refine_curves=False, mixture=mixing.mixture)
            mixing = base.mixing
        return _Reweighted(base, whole, mixing)


def maximize_mixture(start: Integral, terrain: Terrain) -> Solution["Profile"]:
    """With theta fixed. The end point is integrated afresh, and the climb resumes if that changes its value."""
    best, history = start, [start.value]
    for _ in range(20):
        origin = _Reweighted(best, best.position, best.mixing)
        climb = maximize(origin, _Reweighted.moved, terrain.scale, _MIXTURE_TOLERANCE, bounds=terrain.bounds)
        if climb.point is origin:
            return Solution(Profile(best, terrain, climb.converged), climb.converged, tuple(history))
        end = climb.point.base.moved(climb.point.whole, mixture=climb.point.mixing.mixture)
        agrees = abs(end.value - climb.point.value) < _AGREEMENT + 1e-14 * abs(end.value)
        if end.value > best.value:
            best = end
            history.append(end.value)
        elif not agrees:  # the curves misled the climb; they are better now
            best = end.moved(best.position)
        if agrees:
            return Solution(Profile(best, terrain, climb.converged), climb.converged, tuple(history))
    return Solution(Profile(best, terrain, False), False, tuple(history))


@dataclass(frozen=True, eq=False)
class Profile:
    """Theta, with the mixture at its maximum."""

    integral: Integral
    terrain: Terrain
    settled: bool  # the mixture's own climb converged
    inherited: np.ndarray | None = None  # the profile's Hessian somewhere nearby
    last_promise: float = np.inf

    @property
    def position(self) -> np.ndarray:
        return self.integral.curves.theta

    @property
    def value(self) -> float:
        return self.integral.value

    @functools.cached_property
    def slope(self) -> np.ndarray:
        return derivatives.gradient(self.integral)[: len(self.position)]

    def promise(self, bend: np.ndarray) -> float:
        """The gain that a Newton step in theta predicts."""
        return float(self.slope @ _absolute_inverse(bend) @ self.slope / 2)

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        """Of the whole objective, exactly here."""
        return derivatives.hessian(self.integral)

    @functools.cached_property
    def bend(self) -> np.ndarray:
        """A fresh Hessian costs a pass over the rows, so the old one serves for as long as it converges fast."""
        if self.inherited is not None and self.promise(self.inherited) < min(0.5, 0.01 * self.last_promise):
            return self.inherited
        full, size = self.hessian, len(self.position)
        cross = full[:size, size:]
        profiled = full[:size, :size] + cross @ _absolute_inverse(full[size:, size:]) @ cross.T
        return np.asarray(profiled)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self.slope, self.bend

    def moved(self, theta: np.ndarray) -> "Profile | None":
        start = self.integral.moved(np.concatenate([theta, self.integral.position[len(theta) :]]))
        if not np.isfinite(start.value):
            return None
        end = maximize_mixture(start, self.terrain).point
        return Profile(end.integral, self.terrain, end.settled, self.bend, self.promise(self.bend))


def maximize_all(start: Profile, theta_scale: np.ndarray, tolerance: float) -> Solution[Profile]:
    integral = start.integral
    kinks = integral.coordinates.kinks(integral.context)
    climb = maximize(start, Profile.moved, theta_scale, tolerance, kinks=kinks, most_steps=60)
    exact = not climb.point.integral.wanted_breaks
    return Solution(climb.point, climb.converged and climb.point.settled and exact, climb.history)


def _absolute_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse with every eigenvalue made positive, and flat directions left out."""
    unit = 1 / np.sqrt(np.abs(np.diag(matrix)) + 1e-300)
    eigenvalues, axes = np.linalg.eigh(matrix * unit * unit[:, None])
    kept = np.abs(eigenvalues) > 1e-12
    axes = axes[:, kept] * unit[:, None]
    return (axes / np.abs(eigenvalues[kept])) @ axes.T
