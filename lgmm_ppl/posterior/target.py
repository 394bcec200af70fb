"""The density that NUTS sees: the model's own, with gamma summed over a fixed grid.

The centres' curves come from their expansion in theta or, in a target without one, from tracing the rows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.density import tracing
from lgmm_ppl.density.grids import Stretch
from lgmm_ppl.density.integral import Integral
from lgmm_ppl.density.mixing import Context, Coordinates
from lgmm_ppl.density.model import ModelData
from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Baseline, placed, spread_out
from lgmm_ppl.limits import MAX_GRID_CELLS
from lgmm_ppl.posterior.expansion import Expansion, bounded_exp, expand, expanded_likelihoods, expanded_loglik
from lgmm_ppl.posterior.modes import Mode

_PAD = 32  # centres and nodes come in multiples of this, so that similar data sets share compiled code
_MOST_NODES = 4096
_CELLS_AT_ONCE = 10_000_000


class Target(NamedTuple):
    context: Context
    nodes: Any
    log_weights: Any
    heights: Any  # (centres,): subtracted from the curves, so that their exponentials stay in range
    is_real: Any  # (centres,): 0 for padding
    expansion: Expansion | None
    rows: ModelData | None


def build_target(modes: list[Mode], baseline: Baseline, finer: float = 1.0) -> Target:
    top, one = modes[0].integral, spread_out(baseline)
    # A one-component density twice as wide makes the curves accurate wherever a component may stray.
    broad = placed(top, one.coordinates, one.context, one.mixture._replace(sds=2 * one.mixture.sds))
    curves, size = broad.curves, _rounded_up(len(top.masses))
    nodes, weights = _rule(modes, one, curves.breaks[0], curves.breaks[-1], finer)
    if size * len(nodes) * (4 + len(curves.theta)) > MAX_GRID_CELLS:
        raise InputError(f"Sampling needs more than {MAX_GRID_CELLS:,} table cells here. Use the plug-in rule instead.")
    heights = (curves.values @ curves.interpolator(nodes)).max(axis=1)
    expansion = expand(modes[0], curves, nodes, heights, size)
    is_real = (np.arange(size) < len(heights)).astype(float)
    return Target(top.context, nodes, np.log(weights), tracing.padded(heights, size), is_real, expansion, None)


def _rounded_up(count: float) -> int:
    return int(-(-count // _PAD) * _PAD)


def _rule(modes: list[Mode], one: Integral, low: float, high: float, finer: float) -> tuple[np.ndarray, np.ndarray]:
    """Steps no longer than the narrowest centre's posterior sd, or than a component's smallest plausible sd."""
    first, last, spread = one.gamma.min(), one.gamma.max(), one.mixture.sds[0]
    step = min(1.2 * one.gamma_sd.min(), spread / 4)
    features = [((first + last) / 2, step, max((last - first) / 2, spread))]
    for mode in modes:
        _, means, sds = mode.integral.mixture
        log_sd_errors = np.linalg.norm(mode.root[mode.integral.coordinates.layout.slices["sds"]], axis=1)
        for mean, sd, smallest in zip(means, sds, sds * np.exp(-2.5 * np.minimum(log_sd_errors, 1)), strict=True):
            lacking = 1 / smallest - Stretch(*np.transpose(features)).density(np.array([mean]))[0]
            if lacking > 0:
                features.append((mean, 1 / lacking, 3 * sd))
    stretch = Stretch(*np.transpose(features))
    return stretch.rule(low, high, min(_rounded_up(finer * stretch.length(low, high)), _MOST_NODES))


def evaluate(
    coordinates: Coordinates, position: jax.Array, target: Target
) -> tuple[jax.Array, jax.Array, tracing.Trace]:
    """Likelihoods over their heights (centres, nodes), the components' masses (components, nodes), and the trace."""
    trace, theta = coordinates.trace(position, target.context), position[: coordinates.theta_size]
    if target.expansion is not None:
        return expanded_likelihoods(theta, target.expansion), _masses(trace, target), trace
    return bounded_exp(_from_rows(coordinates, theta, target) - target.heights[:, None]), _masses(trace, target), trace


def log_density(coordinates: Coordinates, position: jax.Array, target: Target) -> jax.Array:
    likelihoods, masses, trace = evaluate(coordinates, position, target)
    if target.expansion is None:
        return target.is_real @ jnp.log(likelihoods @ masses.sum(axis=0)) + tracing.log_prior(trace)
    theta = position[: coordinates.theta_size]
    return expanded_loglik(theta, masses.sum(axis=0), target.expansion, target.is_real) + tracing.log_prior(trace)


def _masses(trace: tracing.Trace, target: Target) -> jax.Array:
    """Scaled to sum to the weight, so that a component narrower than the step acts as a point mass."""
    shapes = jax.nn.softmax(tracing.component_logs(trace, target.nodes) + target.log_weights, axis=1)
    return trace["weights"]["value"][:, None] * shapes


def _from_rows(coordinates: Coordinates, theta: jax.Array, target: Target) -> jax.Array:
    traced, rows = coordinates.traced, target.rows
    assert rows is not None
    as_one = dataclasses.replace(rows, center=jnp.zeros_like(rows.center), n_centers=1)

    def at_node(node: jax.Array) -> jax.Array:
        trace = tracing.run(traced.function, as_one, 1, traced.row_layout.split(theta), {"gamma": node[None]})
        return tracing.log_prob(trace["y"])

    def totals(nodes: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(jax.vmap(at_node, out_axes=1)(nodes), rows.center, len(target.heights))

    if len(rows.y) * len(target.nodes) <= _CELLS_AT_ONCE:
        return totals(target.nodes)
    blocks = jax.lax.map(jax.checkpoint(totals), target.nodes.reshape(-1, 8))
    return blocks.transpose(1, 0, 2).reshape(len(target.heights), -1)
