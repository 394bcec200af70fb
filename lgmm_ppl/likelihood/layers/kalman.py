"""The Gaussian approximation of units and periods. It is never an answer.

Each unit's curve is replaced by the parabola that matches it where the unit's level is likely to be. Units and periods
are then a linear Gaussian model, and a Kalman filter gives each centre's curve K in closed form, as another parabola.
K starts the fit, shapes Newton's steps, and tells the sampler how the exact curves change with theta.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.layers.laws import trace_at
from lgmm_ppl.likelihood.layers.slides import Slides
from lgmm_ppl.model.data import ORIGIN, unit_owners
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.sites import Site
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import Array, compiled, rounded_up
from lgmm_ppl.support.threads import lazy

CENTERS_MULTIPLE = 32  # so that similar data sets share compiled code
_NODES, _WEIGHTS = hermegauss(3)  # for averaging over a unit's level
_MANY_SHIFTS = 400_000  # units times entries of theta, from which compiling well repays its time
_FLAT = 1e-6  # of the usual unit's information, under which a curve has no peak; a choice


class Parabola(NamedTuple):
    """value + slope x - information x^2 / 2"""

    value: Array
    slope: Array
    information: Array

    def at(self, x: Array) -> Array:
        return self.value + x * (self.slope - self.information * x / 2)

    def shifted(self, step: Array) -> "Parabola":
        """As a function of x, where it was one of x + step."""
        return Parabola(self.at(step), self.slope - self.information * step, self.information)

    def smoothed(self, variance: Array) -> "Parabola":
        """With a Gaussian effect e of that variance integrated out: log E(exp(this parabola at x + e)).

        That keeps the share 1 / (1 + information * variance) of the slope and of the information.
        """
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
    lag: np.ndarray  # periods before the latest
    owner: np.ndarray  # its centre
    theta: np.ndarray  # at which they were matched
    origin: float  # a centre's parabola is in gamma less this
    cells: np.ndarray  # zeros, of the shape (periods or 1, centres)

    def of_centers(self, kept: np.ndarray, count: int) -> "Units":
        """Of the centres at these rising positions, padded to `count`."""
        own = np.isin(self.owner, kept)
        part = self._replace(**{name: getattr(self, name)[own] for name in _BY_UNIT})
        renumbered = np.searchsorted(kept, part.owner)
        return _padded(part._replace(owner=renumbered, cells=np.zeros((len(self.cells), count))))


_BY_UNIT = ("levels", "slopes", "information", "rises", "shifts", "noise_shares", "lag", "owner")


def _padded(units: Units) -> Units:
    """To one of a few sizes, so that similar data sets share compiled code."""
    count = len(units.owner)
    multiple = max(256, 2 ** (count.bit_length() - 3))
    spare = rounded_up(count, multiple) - count
    for name in _BY_UNIT:
        array = getattr(units, name)
        zeros = np.zeros((spare, *array.shape[1:]), array.dtype)
        units = units._replace(**{name: np.concatenate([array, zeros])})  # type: ignore[arg-type]
    return units


def center_parabolas(traced: TracedModel, units: Units, theta: Array, tilt: Parabola | None = None) -> Parabola:
    """K, for each centre. `tilt` is added to the units' parabolas, so that derivatives in it give their moments.

    Let P_j be unit j's parabola, with its own effect integrated out, and let levels be measured from the origin.

    Units    K(gamma) = sum_j P_j(gamma)
    Periods  K_t(w) = P_t(w) + log E(exp(K_t-1(persistence * w + drift))), from K_1 = P_1 to the latest, which is K

    The recursion is the Kalman filter in its information form.
    """
    trace = trace_at(traced, theta)
    own = _unit_parabolas(traced, units, theta)
    if tilt is not None:
        own = Parabola(own.value + tilt.value, own.slope + tilt.slope, own.information + tilt.information)
    if "unit_effect" in trace:
        own = own.smoothed(_variance(trace["unit_effect"]))
    own = own.shifted(units.origin - units.levels)

    # The sums of the P_j: (lags, centres, 3)
    cells = jnp.zeros((*units.cells.shape, 3))
    cells = cells.at[units.lag, units.owner].add(jnp.stack(own, axis=1))
    if "drift" not in trace:
        return Parabola(*cells[0].T)

    variance = _variance(trace["drift"])
    persistence = trace["persistence"]["value"]

    def later(running: Parabola, cell: jax.Array) -> tuple[Parabola, None]:
        past = running.smoothed(variance)
        period = Parabola(*cell)
        combined = Parabola(
            value=past.value + period.value,
            slope=past.slope * persistence + period.slope,
            information=past.information * persistence**2 + period.information,
        )
        return combined, None

    cells = cells.transpose(0, 2, 1)
    earliest = Parabola(*cells[-1])
    latest, _ = jax.lax.scan(later, earliest, cells[:-1], reverse=True)
    return latest


def _unit_parabolas(traced: TracedModel, units: Units, theta: Array) -> Parabola:
    """Each unit's, in its level less the one where it was matched. The dispersion widens it, and the rest slide it."""
    step = theta - units.theta
    own = Parabola(value=-units.rises, slope=units.slopes, information=units.information)
    if "dispersion" in traced.row_layout.shapes:
        # After a step d in the log dispersion, the error variance is 1 + share (exp(power d) - 1) / power times as big.
        power = _noise_power(units.noise_shares)
        d = step[traced.row_layout.slices["dispersion"]][0]
        kept = 1 / (1 + units.noise_shares * jnp.expm1(power * d) / power)
        own = Parabola(own.value * kept + jnp.log(kept) / 2, own.slope * kept, own.information * kept)
    return own.shifted(units.shifts @ step)


def _variance(site: Site) -> jax.Array:
    """Of a Gaussian with the law's density at 0."""
    return jnp.exp(-2 * unwrapped(site["fn"]).log_prob(0.0)) / (2 * np.pi)


def _noise_power(shares: Array) -> Array:
    """The dispersion's power in an error variance: 2 if it is an sd, and 1 if it is a variance."""
    return 1 + (shares.max() > 1.5)


class _Filtered(NamedTuple):
    """The centres' parabolas K at one theta, and their gradients in it."""

    theta: np.ndarray
    values: Parabola
    grads: Parabola


class KalmanLikelihood(Likelihood):
    """K, plus a quadratic in theta for what the rows say within their units. It is matched to the units' `curves`
    where their levels have these means and sds."""

    def __init__(self, exact: Likelihood, curves: Curves, slides: Slides, means: np.ndarray, sds: np.ndarray) -> None:
        super().__init__(exact.traced, exact.data, exact.spec)
        self.curves = curves
        self.slides = slides
        self.owner, lag = unit_owners(exact.data)

        # The curves' derivatives, averaged over each unit's level. `_weights[k]` does that for the k-th.
        points = np.clip(means[:, None] + sds[:, None] * _NODES, curves.breaks[0], curves.breaks[-1])
        masses = _WEIGHTS / _WEIGHTS.sum()
        self._weights = [chebyshev.own_weights(curves.breaks, points, masses, order) for order in range(3)]
        slopes, curvatures = (np.einsum("jk,jk->j", curves.values, weights) for weights in self._weights[1:])
        # And the gradients in theta of the value, the slope and the curvature
        own_grads = map(curves.weighted_grads, self._weights)
        self._gradients, slope_grads, curvature_grads = map(slides.in_theta, own_grads)
        self._variances = sds**2

        information = np.maximum(-curvatures, 0)
        least = _FLAT * np.median(information[information > 0])
        inverse = information / (information**2 + least**2)  # 1 / information, except near 0

        self._is_noise = np.zeros(self.size, bool)  # by entry of theta
        if "dispersion" in self.traced.row_layout.shapes:
            self._is_noise = np.isin(np.arange(self.size), self.traced.row_layout.positions("dispersion"))

        self._own = Units(
            levels=points @ _WEIGHTS / _WEIGHTS.sum(),
            slopes=slopes,
            information=information,
            rises=slopes**2 * inverse / 2,
            shifts=np.where(self._is_noise, 0.0, -slope_grads * inverse[:, None]),
            noise_shares=np.clip(curvature_grads @ self._is_noise * inverse, 0, 2),
            lag=lag,
            owner=self.owner,
            theta=curves.theta,
            origin=float(self.data.columns.get(ORIGIN, means).mean()),
            cells=np.zeros((lag.max() + 1, rounded_up(self.n_centers, CENTERS_MULTIPLE))),
        )
        self.units = _padded(self._own)
        is_large = self.units.shifts.size > _MANY_SHIFTS
        self._kernels = self.traced.once(f"kalman {is_large}", lambda: _Kernels(self.traced, is_large))
        self._last: _Filtered | None = None  # every piece asks at the same theta

    def with_origin(self, origin: float) -> "KalmanLikelihood":
        other = copy.copy(self)
        other.units = self.units._replace(origin=float(origin))
        other._last = None  # noqa: SLF001
        return other

    def parabolas(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K alone and its gradient, as `tabulate` gives them."""
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = _Filtered(theta, *self._kernels.parabolas(self.units, theta))

        def at_nodes(padded: Parabola) -> np.ndarray:
            parabola = Parabola(*(part[: self.n_centers, ..., None] for part in padded))
            return np.asarray(parabola.at(nodes - self.units.origin))

        last = self._last
        return at_nodes(last.values), at_nodes(last.grads)

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K + g' d + d' H d / 2, where d is the step in theta, and g and H are those of `within`."""
        values, grads = self.parabolas(theta, nodes)
        gradients, hessians = self.within
        step = theta - self.units.theta
        slopes = gradients + hessians @ step
        rises = (gradients + slopes) @ step / 2
        grads = grads + slopes[..., None]
        return values + rises[:, None], grads[:, : self.size]

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        assert not by_center
        of_parabolas = self._kernels.hessian(self.units, theta, self._moments(nodes, weights))
        _, within = self.within
        return (of_parabolas + within.sum(axis=0))[None]

    def levels(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each unit's level, if gamma has these weights (centres, nodes).

        With x the level less the one where it was matched, dK / d slope = E(x) and dK / d information = -E(x^2) / 2.
        """
        in_tilt = self._kernels.tilt_gradient(self.units, theta, self._moments(nodes, weights))
        count = len(self.owner)
        mean = np.asarray(in_tilt.slope[:count])
        mean_square = -2 * np.asarray(in_tilt.information[:count])
        return self._own.levels + mean, np.sqrt(np.maximum(mean_square - mean**2, 0))

    @lazy
    def within(self) -> tuple[np.ndarray, np.ndarray]:
        """By centre, the gradient and Hessian of its units' curves in theta, less those of their parabolas."""
        own = self._own
        is_noise = self._is_noise
        share = own.noise_shares
        power = _noise_power(share)
        count = len(self.owner)
        by_center = sparse.csr_array((np.ones(count), (self.owner, np.arange(count))))  # it sums over the units

        # The parabolas' first two derivatives in the log dispersion. `drop` is their mean fall from the peak.
        drop = own.information * self._variances / 2 + own.rises
        noise_slopes = share * (drop - 0.5)
        noise_curvatures = (share**2 - share * power) / 2 - (2 * share**2 - share * power) * drop
        gradients = self._gradients - own.slopes[:, None] * own.shifts - np.outer(noise_slopes, is_noise)

        by_unit = self.curves.hessian(self._weights[0], by_center=True)
        hessians = self.slides.summed_hessians(by_unit, self.owner)

        # Less the parabolas' terms in the dispersion, alone and with a slide
        cross = by_center @ ((share * own.slopes)[:, None] * own.shifts)
        cross = cross[..., None] * is_noise
        in_noise = (by_center @ noise_curvatures)[:, None, None] * np.outer(is_noise, is_noise)
        hessians += cross + cross.transpose(0, 2, 1) - in_noise

        # And less those in the slides, which are -information_j shifts_j shifts_j'
        scaled_shifts = own.shifts * np.sqrt(own.information)[:, None]
        first_units = np.flatnonzero(np.diff(self.owner)) + 1
        in_slides = np.array([part.T @ part for part in np.split(scaled_shifts, first_units)])
        return by_center @ gradients, hessians + in_slides

    def _moments(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """K is a parabola, so weights (centres, nodes) enter its weighted sum only through their first moments."""
        moments = np.zeros((3, self.units.cells.shape[1]))
        moments[:, : self.n_centers] = [weights @ (nodes - self.units.origin) ** power for power in range(3)]
        return moments


class _Kernels:
    """The compiled code for K with its gradient, and for two derivatives of its weighted sum."""

    def __init__(self, traced: TracedModel, is_large: bool) -> None:
        def parabolas(units: Units, theta: jax.Array) -> tuple[Parabola, Parabola]:
            def twice(theta: jax.Array) -> tuple[Parabola, Parabola]:
                found = center_parabolas(traced, units, theta)
                return found, found  # one to differentiate, and one to keep

            grads, values = jax.jacfwd(twice, has_aux=True)(theta)
            return values, grads

        def total(units: Units, theta: jax.Array, moments: jax.Array, tilt: Parabola | None = None) -> jax.Array:
            value, slope, information = center_parabolas(traced, units, theta, tilt)
            return value @ moments[0] + slope @ moments[1] - information @ moments[2] / 2

        def tilt_gradient(units: Units, theta: jax.Array, moments: jax.Array) -> Parabola:
            no_tilt = Parabola(*jnp.zeros((3, len(units.owner))))
            return jax.grad(total, argnums=3)(units, theta, moments, no_tilt)

        self.parabolas = compiled(parabolas, runs_often=is_large)
        self.hessian = compiled(jax.hessian(total, argnums=1), runs_often=is_large)
        self.tilt_gradient = compiled(tilt_gradient, runs_often=False)
