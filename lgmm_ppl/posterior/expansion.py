"""The centres' curves as a Taylor series in theta, so that a sampler's step never touches the rows.

A change in theta tilts each curve. Where covariates differ between centres it also slides the curve along gamma, often
by many times its width, so that part is carried to fourth order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.support.compilation import padded

_ORDERS = np.array([2, 3, 4])
_FACTORIALS = np.array([2.0, 6.0, 24.0])
_NEGLIGIBLE_SLIDE = 0.01  # in log-likelihood, at one posterior sd of theta


class Expansion(NamedTuple):
    theta: np.ndarray
    values: np.ndarray  # (centres, nodes), less the heights
    grads: np.ndarray  # (theta, centres, nodes)
    hessians: np.ndarray  # (centres, theta, theta), averaged over gamma
    shifts: np.ndarray  # (centres, theta): how far a step in theta slides each curve
    higher: np.ndarray  # (3 or 0, centres, nodes): derivatives in gamma, beyond what `hessians` holds


def expand(mode: Mode, curves: Curves, nodes: np.ndarray, log_scales: np.ndarray, size: int) -> Expansion:
    """At the mode's theta, with the centres padded to `size`."""
    top, interpolator = mode.integral, curves.interpolator(nodes)

    def posterior_mean(derivative: int, tabulated: np.ndarray) -> np.ndarray:
        weights = top.masses @ top.curves.interpolator(top.grid.nodes, derivative).T
        return np.einsum("i...k,ik->i...", tabulated, weights)

    second, third = posterior_mean(2, top.curves.values), posterior_mean(3, top.curves.values)
    shifts = posterior_mean(1, top.curves.grads()) * (second / (second**2 + 1e-12 * np.mean(second**2)))[:, None]
    slides = np.linalg.norm(shifts @ mode.root[: len(curves.theta)], axis=1)
    higher = np.zeros((0, len(log_scales), len(nodes)))
    if np.linalg.norm(third * slides**2 * (slides + top.gamma_sd)) + abs(third @ slides**3) / 6 > _NEGLIGIBLE_SLIDE:
        higher = np.array([curves.values @ curves.interpolator(nodes, order) for order in _ORDERS])
        higher[0] -= second[:, None]
    return Expansion(
        curves.theta,
        padded(curves.values @ interpolator - log_scales[:, None], size),
        np.ascontiguousarray(padded(curves.grads() @ interpolator, size).transpose(1, 0, 2)),
        padded(derivatives.row_hessian(top, by_center=True), size),
        padded(shifts, size),
        padded(higher, size, axis=1),
    )


def bounded_exp(logs: jax.Array) -> jax.Array:
    return jnp.exp(jnp.clip(logs, -300, 300))


def expanded_likelihoods(theta: jax.Array, expansion: Expansion) -> jax.Array:
    step = theta - expansion.theta
    logs = expansion.values + jnp.tensordot(step, expansion.grads, 1) + (expansion.hessians @ step @ step / 2)[:, None]
    for table, order, factorial in zip(expansion.higher, _ORDERS.tolist(), _FACTORIALS, strict=False):
        logs += table * ((expansion.shifts @ step) ** order / factorial)[:, None]
    return bounded_exp(logs)


def _loglik_and_gradients(theta: jax.Array, masses: jax.Array, expansion: Expansion, is_real: jax.Array) -> Any:
    likelihoods, step = expanded_likelihoods(theta, expansion), theta - expansion.theta
    marginal = likelihoods @ masses
    posterior = likelihoods * masses * (is_real / marginal)[:, None]
    by_theta = expansion.grads.reshape(len(theta), posterior.size) @ posterior.ravel() + is_real @ (
        expansion.hessians @ step
    )
    if len(expansion.higher):
        by_slide = sum(
            table * ((expansion.shifts @ step) ** (order - 1) * order / factorial)[:, None]
            for table, order, factorial in zip(expansion.higher, _ORDERS.tolist(), _FACTORIALS, strict=True)
        )
        by_theta += ((by_slide * likelihoods) @ masses * is_real / marginal) @ expansion.shifts
    return is_real @ jnp.log(marginal), (by_theta, (is_real / marginal) @ likelihoods)


# The table's gradient as a few matrix products: about three times as fast as the one that JAX derives.
expanded_loglik = jax.custom_vjp(lambda *arguments: _loglik_and_gradients(*arguments)[0])
expanded_loglik.defvjp(_loglik_and_gradients, lambda gradients, up: (up * gradients[0], up * gradients[1], None, None))
