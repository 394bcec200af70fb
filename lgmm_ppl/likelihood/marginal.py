"""The integral over gamma in JAX, for samplers: adaptive Gauss-Hermite quadrature.

Each centre has its own few nodes for each component, so neither a huge centre nor a narrow component costs the others
anything. Arrays of nodes are (components, nodes, centres).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.polynomial.hermite_e import hermegauss

from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import Array

ORDERS = (5, 9, 15, 33, 65)  # of the Gauss-Hermite rules on offer
_CELLS_AT_ONCE = 10_000_000
_FARTHEST_NODE = 8.0  # in sds
_NO_TAIL, _MILD_TAIL, _LONG_TAIL = 1e6, 3.0, 2.0  # choices; a rule is checked against the true density
_SETTLED, _MOST_STEPS = 0.1, 60  # Newton's step to a mode, in the integrand's sds; choices


class Rule(NamedTuple):
    """Gauss-Hermite nodes and weights for a standard normal. Past `tail` sds, the nodes are moved further out."""

    nodes: np.ndarray
    weights: np.ndarray
    tail: float

    @classmethod
    def of(cls, order: int, gaussian_components: bool = True) -> "Rule":
        """A high order is needed when the integrand has a long tail, as a centre with no events in a wide component."""
        nodes, weights = hermegauss(order)
        kept = np.abs(nodes) < _FARTHEST_NODE
        tail = _LONG_TAIL if order >= ORDERS[-2] else _NO_TAIL if gaussian_components else _MILD_TAIL
        return cls(nodes[kept], weights[kept] / weights[kept].sum(), tail)

    def spread(self, z: Array) -> jax.Array:
        return self.tail * jnp.sinh(z / self.tail)


class Integrand(NamedTuple):
    logs: jax.Array  # their exponentials sum to the marginal likelihoods, over exp(log_scales)
    log_scales: Array  # (centres,): they keep those exponentials in range
    middles: jax.Array  # (components, 1, centres): the nodes are middles + widths * rule.spread(rule.nodes)
    widths: jax.Array

    @property
    def log_marginals(self) -> jax.Array:
        """(centres,), less `log_scales`."""
        likelihoods = bounded_exp(self.logs).reshape(-1, self.logs.shape[-1])
        return jnp.log(jnp.ones(len(likelihoods)) @ likelihoods)


def bounded_exp(logs: jax.Array) -> jax.Array:
    return jnp.exp(logs - jax.lax.stop_gradient(logs - jnp.clip(logs, -300, 300)))


def weighted_nodes(trace: tracing.Trace, gammas: jax.Array, widths: jax.Array, rule: Rule) -> jax.Array:
    """The log of each node's weight under the mixture."""
    log_slopes = jnp.log(jnp.cosh(rule.nodes / rule.tail))  # of the spread
    log_rule = jnp.log(rule.weights) + rule.nodes**2 / 2 + np.log(2 * np.pi) / 2 + log_slopes
    return (
        _component_logs(_component(trace), gammas)
        + jnp.log(trace["weights"]["value"][:, None, None] * widths)
        + log_rule[:, None]
    )


def _component(trace: tracing.Trace) -> dist.Distribution:
    return unwrapped(unwrapped(trace["gamma"]["fn"]).component_distribution)


def _component_logs(component: dist.Distribution, gammas: jax.Array) -> jax.Array:
    """Each component's log density at its own points."""
    if type(component) is dist.Normal:  # moving its parameters' axis is far quicker than moving the points'
        return jax.tree.map(lambda parameter: parameter[:, None, None], component).log_prob(gammas)
    return jnp.moveaxis(component.log_prob(jnp.moveaxis(gammas, 0, -1)), -1, 0)


def of_rows(traced: TracedModel, trace: tracing.Trace, rows: ModelData, starts: Array, rule: Rule) -> Integrand:
    """With nodes around each integrand's mode, which is sought from `starts`. `trace` holds the parameters' values.

    The nodes are held still when differentiating, which gives the posterior mean of the score (Fisher's identity).
    """
    values = {name: trace[name]["value"] for name in (*traced.structure.row_sites, "means", "sds")}
    still = jax.lax.stop_gradient(values)
    law = jax.lax.stop_gradient(_component(trace))
    means, sds = (still[name][:, None, None] for name in ("means", "sds"))

    def log_integrand(gammas: jax.Array) -> jax.Array:
        return _row_curves(traced, still, rows, gammas) + _component_logs(law, gammas)

    middles, widths = _modes(log_integrand, jax.lax.stop_gradient(starts + 0 * means), sds)
    gammas = middles + widths * rule.spread(rule.nodes)[:, None]
    logs = weighted_nodes(trace, gammas, widths, rule) + _row_curves(traced, values, rows, gammas)
    log_scales = jax.lax.stop_gradient(logs.max(axis=(0, 1)))
    return Integrand(logs - log_scales, log_scales, middles, widths)


def _modes(logs: Callable[[jax.Array], jax.Array], starts: jax.Array, sds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's method on every integrand at once. A step that overshoots is halved."""

    def at(points: jax.Array) -> tuple[jax.Array, ...]:
        ones = jnp.ones_like(points)
        (value, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(logs, (x,), (ones,)), (points,), (ones,))
        width = jnp.maximum(-curvature, 0.25 / sds**2) ** -0.5
        return points, value, width, slope * width**2

    def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, points, value, width, step = state
        trial = at(points + step)
        is_better = (trial[1] >= value) & jnp.isfinite(trial[3])
        return count + 1, *(
            jnp.where(is_better, *pair) for pair in zip(trial, (points, value, width, step / 2), strict=True)
        )

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[0] < _MOST_STEPS) & (jnp.abs(state[4]) > _SETTLED * state[3]).any()

    _, points, _, widths, steps = jax.lax.while_loop(goes_on, advance, (jnp.zeros((), int), *at(starts)))
    return points + steps, widths


def _row_curves(traced: TracedModel, values: tracing.Sites, rows: ModelData, gammas: jax.Array) -> jax.Array:
    own = {name: values[name] for name in traced.structure.row_sites}

    def totals(gamma: jax.Array) -> jax.Array:
        trace = tracing.run(traced.function, rows, 1, fixed={**own, "gamma": gamma[: rows.n_centers]})
        return jax.ops.segment_sum(tracing.log_prob(trace["y"]), rows.center, len(gamma))

    flat, at_once = gammas.reshape(-1, gammas.shape[-1]), max(1, _CELLS_AT_ONCE // len(rows.y))
    found = jax.vmap(totals)(flat) if len(flat) <= at_once else jax.lax.map(jax.checkpoint(totals), flat)
    return found.reshape(gammas.shape)
