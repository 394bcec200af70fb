"""The density that NUTS sees: the model's own, with gamma summed over a fixed grid.

The centres' curves come from their expansion in theta or, in a target without one, from tracing the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import GaussianFit, integral_at, reference_integral
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.quadrature import SinhMap
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.posterior.expansion import Expansion, bounded_exp, expand, expanded_likelihoods, expanded_loglik
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.support.compilation import Array, padded
from lgmm_ppl.support.limits import MAX_GRID_CELLS

_PAD = 32  # centres and nodes come in multiples of this, so that similar data sets share compiled code
_MOST_NODES = 4096
_CELLS_AT_ONCE = 10_000_000


class Target(NamedTuple):
    hyper: Hyperparameters
    nodes: np.ndarray
    log_weights: np.ndarray
    log_scales: np.ndarray  # (centres,): subtracted from the curves, so that their exponentials stay in range
    is_real: np.ndarray  # (centres,): 0 for padding
    expansion: Expansion | None
    rows: ModelData | None


def build_target(modes: list[Mode], gaussian: GaussianFit, finer: float = 1.0) -> Target:
    top, one = modes[0].integral, reference_integral(gaussian)
    # A one-component density twice as wide makes the curves accurate wherever a component may stray.
    broad = integral_at(top, one.parameterization, one.hyper, one.mixture._replace(sds=2 * one.mixture.sds))
    curves, size = broad.curves, _rounded_up(len(top.masses))
    nodes, weights = _rule(modes, one, curves.breaks[0], curves.breaks[-1], finer)
    if size * len(nodes) * (4 + len(curves.theta)) > MAX_GRID_CELLS:
        raise InputError(f"Sampling needs more than {MAX_GRID_CELLS:,} table cells here. Use the plug-in rule instead.")
    log_scales = (curves.values @ curves.interpolator(nodes)).max(axis=1)
    expansion = expand(modes[0], curves, nodes, log_scales, size)
    is_real = (np.arange(size) < len(log_scales)).astype(float)
    return Target(top.hyper, nodes, np.log(weights), padded(log_scales, size), is_real, expansion, None)


def _rounded_up(count: float) -> int:
    return int(-(-count // _PAD) * _PAD)


def _rule(modes: list[Mode], one: Integral, low: float, high: float, finer: float) -> tuple[np.ndarray, np.ndarray]:
    """Steps no longer than the narrowest centre's posterior sd, or than a component's smallest plausible sd."""
    first, last, spread = one.gamma.min(), one.gamma.max(), one.mixture.sds[0]
    step = min(1.2 * one.gamma_sd.min(), spread / 4)
    features = [((first + last) / 2, step, max((last - first) / 2, spread))]
    for mode in modes:
        _, means, sds = mode.integral.mixture
        log_sd_errors = np.linalg.norm(mode.root[mode.integral.parameterization.layout.slices["sds"]], axis=1)
        for mean, sd, smallest in zip(means, sds, sds * np.exp(-2.5 * np.minimum(log_sd_errors, 1)), strict=True):
            lacking = 1 / smallest - SinhMap(*np.transpose(features)).density(np.array([mean]))[0]
            if lacking > 0:
                features.append((mean, 1 / lacking, 3 * sd))
    sinh_map = SinhMap(*np.transpose(features))
    return sinh_map.rule(low, high, min(_rounded_up(finer * sinh_map.length(low, high)), _MOST_NODES))


def evaluate(
    parameterization: Parameterization, position: jax.Array, target: Target
) -> tuple[jax.Array, jax.Array, tracing.Trace]:
    """Likelihoods over their heights (centres, nodes), the components' masses (components, nodes), and the trace."""
    trace, theta = parameterization.trace(position, target.hyper), position[: parameterization.theta_size]
    if target.expansion is not None:
        return expanded_likelihoods(theta, target.expansion), _masses(trace, target), trace
    return (
        bounded_exp(_from_rows(parameterization, theta, target) - target.log_scales[:, None]),
        _masses(trace, target),
        trace,
    )


def log_density(parameterization: Parameterization, position: jax.Array, target: Target) -> jax.Array:
    likelihoods, masses, trace = evaluate(parameterization, position, target)
    if target.expansion is None:
        return target.is_real @ jnp.log(likelihoods @ masses.sum(axis=0)) + tracing.log_prior(trace)
    theta = position[: parameterization.theta_size]
    return expanded_loglik(theta, masses.sum(axis=0), target.expansion, target.is_real) + tracing.log_prior(trace)


def _masses(trace: tracing.Trace, target: Target) -> jax.Array:
    """Scaled to sum to the weight, so that a component narrower than the step acts as a point mass."""
    shapes = jax.nn.softmax(tracing.component_logs(trace, target.nodes) + target.log_weights, axis=1)
    return trace["weights"]["value"][:, None] * shapes


def _from_rows(parameterization: Parameterization, theta: jax.Array, target: Target) -> jax.Array:
    traced, rows = parameterization.traced, target.rows
    assert rows is not None
    as_one = rows.replace(center=jnp.zeros_like(rows.center), n_centers=1)

    def at_node(node: Array) -> jax.Array:
        trace = tracing.run(traced.function, as_one, 1, traced.row_layout.split(theta), {"gamma": node[None]})
        return tracing.log_prob(trace["y"])

    def totals(nodes: Array) -> jax.Array:
        return jax.ops.segment_sum(jax.vmap(at_node, out_axes=1)(nodes), rows.center, len(target.log_scales))

    if len(rows.y) * len(target.nodes) <= _CELLS_AT_ONCE:
        return totals(target.nodes)
    blocks = jax.lax.map(jax.checkpoint(totals), target.nodes.reshape(-1, 8))
    return blocks.transpose(1, 0, 2).reshape(len(target.log_scales), -1)
