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

from lgmm_ppl.likelihood import centers
from lgmm_ppl.likelihood.chebyshev import at_own_points
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.kalman import KalmanLikelihood
from lgmm_ppl.support.compilation import Array, padded

_DEGREES = (8, 16, 28, 40)  # of a curve; the least that is accurate enough is used. Higher powers would lose digits
_CURVE_ERROR = 0.02  # summed over the centres in squares, each averaged over its window
_OUTSIDE = 1e-5  # of a centre's posterior, on each side of its window
_TILT_DEGREE = 4  # a tilt is a polynomial
_TILT_REACH = 3.5  # which is held level beyond so many posterior sds
_TAIL_POWER = 0.25  # the posterior to this power is about twice as wide; a choice
_TAIL_SHARE = 0.1  # of that wider one, added to the weights by which a tilt is fitted; a choice


class Expansion(NamedTuple):
    """The terms of the expansion above."""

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
    theta = mode.curves.theta
    lows = np.minimum(mode.grid.quantile(mode.masses, _OUTSIDE), broad.grid.quantile(broad.masses, _OUTSIDE))
    highs = np.maximum(mode.grid.quantile(mode.masses, 1 - _OUTSIDE), broad.grid.quantile(broad.masses, 1 - _OUTSIDE))
    middles = (highs + lows) / 2
    reaches = (highs - lows) / 2
    points = chebyshev.chebpts1(2 * _DEGREES[-1])
    gammas = middles[:, None] + reaches[:, None] * points

    in_window = broad.curves.at(gammas) - mode.center_logliks[:, None]
    values = mode.curves.values
    grads = mode.curves.grads()
    shifts = centers.shifts(mode)
    if kalman is not None:  # only what its parabolas K leave
        known, known_grads = kalman.parabolas(theta, mode.curves.nodes)
        broadly_known, _ = kalman.parabolas(theta, broad.curves.nodes)
        in_window -= at_own_points(broad.curves.breaks, broadly_known, gammas)
        values = values - known
        grads = grads - known_grads
        slides_units = kalman.units.shifts.any(axis=0)
        shifts = np.where(slides_units, shifts, 0.0)

    series = chebyshev.chebfit(points, in_window.T, _DEGREES[-1])
    degree = next(degree for degree in _DEGREES if np.linalg.norm(series[degree + 1 :]) < _CURVE_ERROR)
    series = series[: degree + 1]
    end_slopes = chebyshev.chebval([-1, 1], chebyshev.chebder(series))
    curvatures = centers.posterior_mean(mode, values, derivative=2)
    by_center = Expansion(
        means=mode.gamma,
        sds=mode.gamma_sd,
        slopes=centers.posterior_mean(mode, values, derivative=1),
        information=-curvatures,
        middles=middles,
        reaches=reaches,
        powers=series.T @ _to_powers(degree),
        end_slopes=np.clip(end_slopes, [0, -np.inf], [np.inf, 0]),
        shifts=shifts,
        tilts=_tilts(mode, values, grads, shifts),
        hessians=_hessians(mode, grads, curvatures, shifts, kalman),
    )
    centers_last = (np.moveaxis(padded(part, size), 0, -1) for part in by_center)
    return Expansion(*map(np.ascontiguousarray, centers_last))


def _to_powers(degree: int) -> np.ndarray:
    """Row j is Chebyshev's polynomial j in powers, since Horner's rule takes fewer steps than a recurrence."""
    matrix = np.zeros((degree + 1, degree + 1))
    for j, polynomial in enumerate(np.eye(degree + 1)):
        matrix[j, : j + 1] = chebyshev.cheb2poly(polynomial[: j + 1])
    return matrix


def _hessians(
    mode: Integral,
    grads: np.ndarray,
    curvatures: np.ndarray,
    shifts: np.ndarray,
    kalman: KalmanLikelihood | None,
) -> np.ndarray:
    """H_i: the curve's Hessian in theta, less what the slide and the tilt already give.

    That is s_i c_i' + c_i s_i' - b_i s_i s_i', where b_i is the curvature in gamma, and c_i the cross derivative.
    """
    cross = centers.posterior_mean(mode, grads, derivative=1)
    half = (cross - curvatures[:, None] * shifts / 2)[:, :, None] * shifts[:, None]
    given = half + half.transpose(0, 2, 1)
    if kalman is None:
        return mode.curve_hessians - given
    _, within = kalman.within

    # K's Hessian is known only in sum, so what it misses is shared evenly.
    theta = mode.curves.theta
    missed = mode.curve_hessians.sum(axis=0) - kalman.quick_hessian(theta, mode.curves.nodes, mode.node_weights)
    gradient = centers.posterior_mean(mode, grads, derivative=0).sum(axis=0)
    missed -= np.diag(gradient * mode.parameterization.traced.ranges.change_bends(theta))
    return within - given + missed / len(given)


def _tilts(mode: Integral, values: np.ndarray, grads: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The part of theta's gradient that is not a slide, fitted by least squares under each centre's posterior."""
    nodes = mode.grid.nodes
    curves = mode.curves
    z = np.clip((nodes - mode.gamma[:, None]) / mode.gamma_sd[:, None], -_TILT_REACH, _TILT_REACH)
    # Some weight goes to the tails. A tilt that is wrong there makes a false mode, with a component far out.
    densities = mode.masses * np.exp(-mode.grid.log_weights)
    tails = densities**_TAIL_POWER * np.exp(mode.grid.log_weights)
    weights = mode.masses + _TAIL_SHARE * tails / tails.sum(axis=1, keepdims=True)

    # The normal equations of a polynomial in z. At each turn, `weights` holds the weights times z^power.
    moments = []
    products = []
    for power in range(2 * _TILT_DEGREE + 1):
        moments.append(weights.sum(axis=1))
        if power <= _TILT_DEGREE:
            slope = np.einsum("ik,ik->i", values, weights @ curves.interpolator(nodes, 1).T)
            gradient = np.einsum("ipk,ik->ip", grads, weights @ mode.interpolator.T)
            products.append(gradient - shifts * slope[:, None])
        weights *= z
    powers = np.arange(_TILT_DEGREE + 1)
    gram = np.transpose(moments)[:, powers[:, None] + powers]
    return np.linalg.solve(gram, np.stack(products, axis=1)).transpose(0, 2, 1)


def curves_at(expansion: Expansion, step: Array, u: jax.Array) -> jax.Array:
    """l_i(u) + d' t_i(u) at points (..., centres). The term in H_i, which does not depend on u, is left out."""
    place = (u - expansion.middles) / expansion.reaches
    inside = jnp.clip(place, -1, 1)
    left, right = expansion.end_slopes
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
    """By Horner's rule."""
    total = jnp.zeros(())
    for row in powers[::-1]:
        total = total * x + row
    return total
