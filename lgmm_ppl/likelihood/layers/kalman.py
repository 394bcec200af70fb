"""The Gaussian approximation of units and periods. It is never an answer.

Each unit's curve is replaced by the parabola that matches it where the unit's level is likely to be. Units and periods
are then a linear Gaussian model, and a Kalman filter gives each centre's curve K in closed form, as another parabola.
K starts the fit, shapes Newton's steps, and tells the sampler how the exact curves change with theta.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ORIGIN, unit_owners
from lgmm_ppl.model.priors import Site, unwrapped
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import Array, compiled, rounded_up
from lgmm_ppl.support.threads import lazy

CENTERS_MULTIPLE = 32  # so that similar data sets share compiled code
_NODES, _WEIGHTS = hermegauss(3)
_LEAST_SKEW = 0.02  # of the units' levels, under which K's Hessian is as good as the true one; a choice
_FLAT = 1e-6  # of the usual unit's information, under which a curve has no peak; a choice


class Parabola(NamedTuple):
    """value + slope x - information x^2 / 2"""

    value: Any
    slope: Any
    information: Any

    def at(self, x: Array) -> Array:
        return self.value + x * (self.slope - self.information * x / 2)

    def shifted(self, step: Array) -> "Parabola":
        """As a function of x, where it was one of x + step."""
        return Parabola(self.at(step), self.slope - self.information * step, self.information)

    def smoothed(self, variance: Array) -> "Parabola":
        """With a Gaussian effect of that variance integrated out."""
        kept = 1 / (1 + self.information * variance)
        value = self.value + (jnp.log(kept) + self.slope**2 * variance * kept) / 2
        return Parabola(value, self.slope * kept, self.information * kept)


class Units(NamedTuple):
    """The units' parabolas at one theta. Arrays run over the units, which are padded with ones that say nothing."""

    levels: np.ndarray  # where each is matched
    slopes: np.ndarray
    information: np.ndarray
    rises: np.ndarray  # from there to its peak
    shifts: np.ndarray  # (units, theta): the change in its level that a unit step in theta amounts to
    noise_shares: np.ndarray  # the growth of the log of its error variance, with the log of the dispersion
    lag: np.ndarray
    owner: np.ndarray
    theta: np.ndarray
    origin: float  # a centre's parabola is in gamma less this
    cells: np.ndarray  # zeros, of the shape (periods or 1, centres)

    def of_centers(self, kept: np.ndarray, count: int) -> "Units":
        """Of the centres at these rising positions, padded to `count`."""
        own = np.isin(self.owner, kept)
        part = self._replace(**{name: getattr(self, name)[own] for name in _BY_UNIT})
        return _padded(part._replace(owner=np.searchsorted(kept, part.owner), cells=np.zeros((len(self.cells), count))))


_BY_UNIT = Units._fields[:8]


def _padded(units: Units) -> Units:
    count = len(units.owner)
    spare = rounded_up(count, max(256, 2 ** (count.bit_length() - 3))) - count
    arrays = {name: getattr(units, name) for name in _BY_UNIT}
    longer: dict[str, Any] = {name: np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)) for name, x in arrays.items()}
    return units._replace(**longer)


def center_parabolas(traced: TracedModel, units: Units, theta: Array, tilt: Parabola | None = None) -> Parabola:
    """K, for each centre. `tilt` is added to the units' parabolas, so that derivatives in it give their moments."""
    trace, step = tracing.run(traced.function, traced.example, 1, traced.row_layout.split(theta)), theta - units.theta
    own = Parabola(-units.rises, units.slopes, units.information)
    if "dispersion" in traced.row_layout.shapes:
        power = _noise_power(units.noise_shares)
        kept = 1 / (1 + units.noise_shares * jnp.expm1(power * step[traced.row_layout.slices["dispersion"]][0]) / power)
        own = Parabola(own.value * kept + jnp.log(kept) / 2, own.slope * kept, own.information * kept)
    own = own.shifted(units.shifts @ step)
    own = own if tilt is None else Parabola(*map(jnp.add, own, tilt))
    if "unit_effect" in trace:
        own = own.smoothed(_variance(trace["unit_effect"]))
    own = own.shifted(units.origin - units.levels)
    cells = jnp.zeros((*units.cells.shape, 3)).at[units.lag, units.owner].add(jnp.stack(own, axis=1))
    if "drift" not in trace:
        return Parabola(*cells[0].T)
    variance, persistence = _variance(trace["drift"]), trace["persistence"]["value"]

    def later(running: Parabola, cell: jax.Array) -> tuple[Parabola, None]:
        value, slope, information = running.smoothed(variance)
        return Parabola(value + cell[0], slope * persistence + cell[1], information * persistence**2 + cell[2]), None

    cells = cells.transpose(0, 2, 1)
    return jax.lax.scan(later, Parabola(*cells[-1]), cells[:-1], reverse=True)[0]


def _variance(site: Site) -> jax.Array:
    """Of a Gaussian with the law's density at 0."""
    return jnp.exp(-2 * unwrapped(site["fn"]).log_prob(0.0)) / (2 * np.pi)


def _noise_power(shares: Array) -> Array:
    """The dispersion's power in an error variance: 2 if it is an sd, and 1 if it is a variance."""
    return 1 + (shares.max() > 1.5)


class KalmanLikelihood(Likelihood):
    """K, plus a quadratic in theta for what the rows say within their units. It is matched to the units' `curves`
    where their levels have these means and sds."""

    def __init__(self, exact: Likelihood, curves: Curves, means: np.ndarray, sds: np.ndarray) -> None:
        super().__init__(exact.traced, exact.data, exact.spec)
        self.curves, (self.owner, lag) = curves, unit_owners(exact.data)
        points = np.clip(means[:, None] + sds[:, None] * _NODES, *curves.breaks[[0, -1]])
        self._weights = [chebyshev.own_weights(curves.breaks, points, _WEIGHTS / _WEIGHTS.sum(), k) for k in range(4)]
        slopes, curvatures, third = (np.einsum("jk,jk->j", curves.values, weights) for weights in self._weights[1:])
        self._gradients, cross, bends = (curves.weighted_grads(weights) for weights in self._weights[:3])
        information, self._variances = np.maximum(-curvatures, 0), sds**2
        inverse = information / (information**2 + (_FLAT * np.median(information[information > 0])) ** 2)
        self._is_noise = np.isin(
            np.arange(self.size), self.traced.row_layout.positions(*{"dispersion"} & set(self.traced.row_layout.shapes))
        )
        shares = np.clip(bends @ self._is_noise * inverse, 0, 2)
        origin = float(self.data.columns.get(ORIGIN, means).mean())
        cells = np.zeros((lag.max() + 1, rounded_up(self.n_centers, CENTERS_MULTIPLE)))
        shifts, levels = -cross * inverse[:, None] * ~self._is_noise, points @ _WEIGHTS / _WEIGHTS.sum()
        self._own = Units(
            levels,
            slopes,
            information,
            slopes**2 * inverse / 2,
            shifts,
            shares,
            lag,
            self.owner,
            curves.theta,
            origin,
            cells,
        )
        self.units = _padded(self._own)
        self.is_close = self.traced.structure.gaussian_units and np.mean((third * sds**3) ** 2) < _LEAST_SKEW**2
        self._kernels = self.traced.once("kalman", lambda: _Kernels(self.traced))
        self._last: tuple[np.ndarray, tuple[Parabola, Parabola]] | None = None

    def with_origin(self, origin: float) -> "KalmanLikelihood":
        other = copy.copy(self)
        other.units, other._last = self.units._replace(origin=float(origin)), None  # noqa: SLF001
        return other

    def parabolas(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K alone and its gradient, as `tabulate` gives them."""
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = theta, self._kernels.parabolas(self.units, theta)
        values, grads = (Parabola(*(part[: self.n_centers, ..., None] for part in each)) for each in self._last[1])
        return np.asarray(values.at(nodes - self.units.origin)), np.asarray(grads.at(nodes - self.units.origin))

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, grads), step, (gradients, hessians) = (
            self.parabolas(theta, nodes),
            theta - self.units.theta,
            self.within,
        )
        slopes = gradients + hessians @ step
        return values + ((gradients + slopes) @ step / 2)[:, None], (grads + slopes[..., None])[:, : self.size]

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        assert not by_center
        return (self._weighted(theta, nodes, weights)[0] + self.within[1].sum(axis=0))[None]

    def levels(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each unit's level, if gamma has these weights (centres, nodes)."""
        _, first, second = (part[: len(self.owner)] for part in self._weighted(theta, nodes, weights)[1])
        return self._own.levels + first, np.sqrt(np.maximum(-2 * second - first**2, 0))

    @lazy
    def within(self) -> tuple[np.ndarray, np.ndarray]:
        """By centre, the gradient and Hessian of its units' curves in theta, less those of their parabolas."""
        own, is_noise = self._own, self._is_noise
        share, power, drop = (
            own.noise_shares,
            _noise_power(own.noise_shares),
            own.information * self._variances / 2 + own.rises,
        )
        gradients = self._gradients - own.slopes[:, None] * own.shifts - np.outer(share * (drop - 0.5), is_noise)
        in_noise = (share**2 - share * power) / 2 - (2 * share**2 - share * power) * drop
        by_center = sparse.csr_array((np.ones(len(self.owner)), (self.owner, np.arange(len(self.owner)))))
        hessians = self.curves.hessian(self._weights[0], True)
        hessians = (by_center @ hessians.reshape(len(hessians), -1)).reshape(-1, *hessians.shape[1:])
        cross = (by_center @ ((share * own.slopes)[:, None] * own.shifts))[..., None] * is_noise
        hessians += (
            cross + cross.transpose(0, 2, 1) - (by_center @ in_noise)[:, None, None] * np.outer(is_noise, is_noise)
        )
        parts = np.split(own.shifts * np.sqrt(own.information)[:, None], np.flatnonzero(np.diff(self.owner)) + 1)
        return by_center @ gradients, hessians + np.array([part.T @ part for part in parts])

    def _weighted(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Parabola]:
        moments = np.zeros((3, self.units.cells.shape[1]))
        moments[:, : self.n_centers] = [weights @ (nodes - self.units.origin) ** power for power in range(3)]
        return self._kernels.weighted(self.units, theta, moments)


class _Kernels:
    def __init__(self, traced: TracedModel) -> None:
        def parabolas(units: Units, theta: jax.Array) -> tuple[Parabola, Parabola]:
            return jax.jacfwd(lambda at: (center_parabolas(traced, units, at),) * 2, has_aux=True)(theta)[::-1]

        def weighted(units: Units, theta: jax.Array, moments: jax.Array) -> tuple[jax.Array, Parabola]:
            def total(theta: jax.Array, tilt: Parabola) -> jax.Array:
                value, slope, information = center_parabolas(traced, units, theta, tilt)
                return value @ moments[0] + slope @ moments[1] - information @ moments[2] / 2

            none = Parabola(*jnp.zeros((3, len(units.owner))))
            return jax.jacfwd(lambda at: jax.grad(total, (0, 1))(at, none), has_aux=True)(theta)

        self.parabolas, self.weighted = compiled(parabolas, runs_often=False), compiled(weighted, runs_often=False)
