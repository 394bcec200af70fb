"""The centres' curves as functions of theta near its mode, so that a sampler's step never touches the rows.

A step d in theta slides a centre's curve along gamma, often by many times its width, and also tilts it:

l_i(gamma; theta + d) = l_i(u) + d' t_i(u) + d' H_i d / 2, where u = gamma + s_i' d

With units or periods, their Gaussian approximation follows theta in closed form. Only what it leaves is expanded.

Arrays have the centres last, which is the axis that compiled loops run along.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from lgmm_ppl.likelihood import centers, derivatives
from lgmm_ppl.likelihood.chebyshev import at_own_points
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.kalman import KalmanLikelihood
from lgmm_ppl.support.compilation import Array, padded

_DEGREES = (8, 16, 28, 40)  # of a curve; the least that is accurate enough is used. Higher powers would lose digits
_CURVE_ERROR = 0.02  # summed over the centres in squares, each averaged over its window
_OUTSIDE = 1e-5  # of a centre's posterior, on each side of its window
_TILT_DEGREE, _TILT_REACH = 4, 3.5  # a tilt is a polynomial, held level beyond so many posterior sds
_TAIL_POWER, _TAIL_SHARE = 0.25, 0.1  # the posterior to this power is about twice as wide; choices


class Expansion(NamedTuple):
    means: np.ndarray  # (centres,), of gamma's posterior at the mode
    sds: np.ndarray
    slopes: np.ndarray  # with `information`, the parabola that matches the curve there
    information: np.ndarray
    middles: np.ndarray  # with `reaches`, each centre's own window of gamma
    reaches: np.ndarray
    powers: np.ndarray  # (degree + 1, centres): l_i as a polynomial on the window, less the log marginal at the mode
    end_slopes: np.ndarray  # (2, centres): beyond the window, a curve that was falling goes on falling
    shifts: np.ndarray  # (theta, centres): s_i
    tilts: np.ndarray  # (theta, degree + 1, centres): t_i
    hessians: np.ndarray  # (theta, theta, centres): H_i


def expand(mode: Integral, broad: Integral, size: int, kalman: KalmanLikelihood | None) -> Expansion:
    """With the centres padded to `size`. `broad` has the same theta, and a mixture wider than any plausible one."""
    lows = np.minimum(*(at.grid.quantile(at.masses, _OUTSIDE) for at in (mode, broad)))
    highs = np.maximum(*(at.grid.quantile(at.masses, 1 - _OUTSIDE) for at in (mode, broad)))
    middles, reaches, points = (highs + lows) / 2, (highs - lows) / 2, chebyshev.chebpts1(2 * _DEGREES[-1])
    tabulated = broad.curves.at(middles[:, None] + reaches[:, None] * points) - mode.center_logliks[:, None]
    values, grads, shifts = mode.curves.values, mode.curves.grads(), centers.shifts(mode)
    if kalman is not None:
        known, known_grads = kalman.parabolas(mode.curves.theta, mode.curves.nodes)
        tabulated -= at_own_points(
            broad.curves.breaks,
            kalman.parabolas(mode.curves.theta, broad.curves.nodes)[0],
            middles[:, None] + reaches[:, None] * points,
        )
        values, grads, shifts = values - known, grads - known_grads, shifts * kalman.units.shifts.any(axis=0)
    series = chebyshev.chebfit(points, tabulated.T, _DEGREES[-1])
    degree = next(degree for degree in _DEGREES if np.linalg.norm(series[degree + 1 :]) < _CURVE_ERROR)
    series = series[: degree + 1]
    # As powers, since Horner's rule takes fewer steps than Chebyshev's recurrence
    to_powers = np.array(
        [np.pad(chebyshev.cheb2poly(row[: j + 1]), (0, degree - j)) for j, row in enumerate(np.eye(degree + 1))]
    )
    slopes, curvatures = (centers.posterior_mean(mode, values, order) for order in (1, 2))
    # H_i leaves out what the slide and the tilt already give.
    slid = (centers.posterior_mean(mode, grads, 1) - curvatures[:, None] * shifts / 2)[:, :, None] * shifts[:, None]
    slid = slid + slid.transpose(0, 2, 1)
    if kalman is None:
        hessians = derivatives.row_hessian(mode, by_center=True) - slid
    elif kalman.is_close:  # the true Hessian is costly, and with large counts it is the less accurate
        hessians = kalman.within[1]
    else:  # K's Hessian is known only in sum, so what it misses is shared evenly
        theta, left = mode.curves.theta, centers.posterior_mean(mode, grads, 0).sum(axis=0)
        missed = derivatives.row_hessian(mode) - kalman.hessian(theta, mode.curves.nodes, mode.node_weights, False)[0]
        missed -= np.diag(left * mode.parameterization.traced.ranges.change_bends(theta))
        hessians = kalman.within[1] - slid + missed / len(slid)
    by_center = Expansion(
        mode.gamma,
        mode.gamma_sd,
        slopes,
        -curvatures,
        middles,
        reaches,
        series.T @ to_powers,
        np.clip(chebyshev.chebval([-1, 1], chebyshev.chebder(series)), [0, -np.inf], [np.inf, 0]),
        shifts,
        _tilts(mode, values, grads, shifts),
        hessians,
    )
    return Expansion(*(np.ascontiguousarray(np.moveaxis(padded(part, size), 0, -1)) for part in by_center))


def _tilts(mode: Integral, values: np.ndarray, grads: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The part of theta's gradient that is not a slide, fitted by least squares under each centre's posterior."""
    nodes, curves = mode.grid.nodes, mode.curves
    z = np.clip((nodes - mode.gamma[:, None]) / mode.gamma_sd[:, None], -_TILT_REACH, _TILT_REACH)
    # Some weight goes to the tails. A tilt that is wrong there makes a false mode, with a component far out.
    tails = (mode.masses * np.exp(-mode.grid.log_weights)) ** _TAIL_POWER * np.exp(mode.grid.log_weights)
    weights, moments, products = mode.masses + _TAIL_SHARE * tails / tails.sum(axis=1, keepdims=True), [], []
    for power in range(2 * _TILT_DEGREE + 1):
        moments.append(weights.sum(axis=1))
        if power <= _TILT_DEGREE:
            slope = np.einsum("ik,ik->i", values, weights @ curves.interpolator(nodes, 1).T)
            products.append(np.einsum("ipk,ik->ip", grads, weights @ mode.interpolator.T) - shifts * slope[:, None])
        weights *= z
    powers = np.arange(_TILT_DEGREE + 1)
    gram = np.transpose(moments)[:, powers[:, None] + powers]
    return np.linalg.solve(gram, np.stack(products, axis=1)).transpose(0, 2, 1)


def curves_at(expansion: Expansion, step: Array, u: jax.Array) -> jax.Array:
    """l_i(u) + d' t_i(u) at points (..., centres). The term in H_i, which does not depend on u, is left out."""
    place = (u - expansion.middles) / expansion.reaches
    inside, (left, right) = jnp.clip(place, -1, 1), expansion.end_slopes
    logs = _polynomial(expansion.powers, inside) + (place - inside) * jnp.where(place < 0, left, right)
    if not len(step):
        return logs
    z = jnp.clip((u - expansion.means) / expansion.sds, -_TILT_REACH, _TILT_REACH)
    return logs + _polynomial(jnp.tensordot(step, expansion.tilts, 1), z)


def quadratics(steps: np.ndarray, hessians: np.ndarray) -> np.ndarray:
    """d' H_i d / 2 as (steps, centres). A step d is cut to the size of the Hessians, which have the centres last."""
    own = steps[:, : len(hessians)]
    return np.tensordot(own[:, :, None] * own[:, None], hessians, 2) / 2


def _polynomial(powers: Array, x: jax.Array) -> jax.Array:
    total = jnp.zeros(())
    for row in powers[::-1]:
        total = total * x + row
    return total
