"""The integral over gamma in JAX, for samplers: adaptive Gauss-Hermite quadrature.

Each centre has its own few nodes for each component, so neither a huge centre nor a narrow component costs the others
anything. With the middle m and the width w of the integrand, and gamma = m + w spread(z),

integral pi_c f_c(gamma) f(Y_i | gamma) d gamma = E(pi_c f_c(gamma) f(Y_i | gamma) w spread'(z) / phi(z))

for a standard normal z, whose density is phi. Arrays of nodes are (components, nodes, centres).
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

# Values of `Rule.tail`. They are choices, and a rule is checked against the true density.
_NO_TAIL = 1e6
_MILD_TAIL = 3.0
_LONG_TAIL = 2.0

# Of the search for an integrand's mode. These too are choices.
_SETTLED = 0.1  # the step at which it stops, in the integrand's sds
_MOST_STEPS = 60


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
        if order >= ORDERS[-2]:
            tail = _LONG_TAIL
        elif gaussian_components:
            tail = _NO_TAIL
        else:
            tail = _MILD_TAIL
        return cls(nodes[kept], weights[kept] / weights[kept].sum(), tail)

    def spread(self, z: Array) -> jax.Array:
        return self.tail * jnp.sinh(z / self.tail)


class Integrand(NamedTuple):
    """Each centre's integrand, at its own nodes."""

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
    """Of the logs clipped to +-300. The clipping is hidden from derivatives, which would otherwise be 0 there."""
    excess = logs - jnp.clip(logs, -300, 300)
    return jnp.exp(logs - jax.lax.stop_gradient(excess))


def weighted_nodes(trace: tracing.Trace, gammas: jax.Array, widths: jax.Array, rule: Rule) -> jax.Array:
    """The log of each node's weight under the mixture: of pi_c f_c(gamma) w spread'(z) / phi(z), times the rule's."""
    log_slopes = jnp.log(jnp.cosh(rule.nodes / rule.tail))  # of the spread
    log_rule = jnp.log(rule.weights) + rule.nodes**2 / 2 + np.log(2 * np.pi) / 2 + log_slopes
    weights = trace["weights"]["value"][:, None, None]
    return _component_logs(_component(trace), gammas) + jnp.log(weights * widths) + log_rule[:, None]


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
    means = still["means"][:, None, None]
    sds = still["sds"][:, None, None]

    def log_integrand(gammas: jax.Array) -> jax.Array:
        return _row_curves(traced, still, rows, gammas) + _component_logs(law, gammas)

    by_component = jax.lax.stop_gradient(jnp.zeros_like(means) + starts)
    middles, widths = _modes(log_integrand, by_component, sds)
    gammas = middles + widths * rule.spread(rule.nodes)[:, None]
    logs = weighted_nodes(trace, gammas, widths, rule) + _row_curves(traced, values, rows, gammas)
    log_scales = jax.lax.stop_gradient(logs.max(axis=(0, 1)))
    return Integrand(logs - log_scales, log_scales, middles, widths)


class _Newton(NamedTuple):
    """Where the search for each integrand's mode stands."""

    point: jax.Array
    value: jax.Array
    width: jax.Array  # the sd of a Gaussian with the same curvature, and at most twice the component's
    step: jax.Array  # the next to try


def _modes(logs: Callable[[jax.Array], jax.Array], starts: jax.Array, sds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The modes and widths, by Newton's method on every integrand at once. A step that overshoots is halved."""

    def at(points: jax.Array) -> _Newton:
        ones = jnp.ones_like(points)

        def with_slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(logs, (x,), (ones,))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (points,), (ones,))
        width = jnp.maximum(-curvature, 0.25 / sds**2) ** -0.5
        return _Newton(point=points, value=value, width=width, step=slope * width**2)

    def advance(state: tuple[jax.Array, _Newton]) -> tuple[jax.Array, _Newton]:
        count, here = state
        trial = at(here.point + here.step)
        is_better = (trial.value >= here.value) & jnp.isfinite(trial.step)
        halved = here._replace(step=here.step / 2)
        return count + 1, jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, halved)

    def goes_on(state: tuple[jax.Array, _Newton]) -> jax.Array:
        count, here = state
        is_moving = jnp.abs(here.step) > _SETTLED * here.width
        return (count < _MOST_STEPS) & is_moving.any()

    _, end = jax.lax.while_loop(goes_on, advance, (jnp.zeros((), int), at(starts)))
    return end.point + end.step, end.width


def _row_curves(traced: TracedModel, values: tracing.Sites, rows: ModelData, gammas: jax.Array) -> jax.Array:
    """log f(Y_i | gamma) at each centre's own nodes, by tracing the rows."""
    own = {name: values[name] for name in traced.structure.row_sites}

    def totals(gamma: jax.Array) -> jax.Array:
        trace = tracing.run(traced.function, rows, 1, fixed={**own, "gamma": gamma[: rows.n_centers]})
        return jax.ops.segment_sum(tracing.log_prob(trace["y"]), rows.center, len(gamma))

    flat = gammas.reshape(-1, gammas.shape[-1])
    at_once = max(1, _CELLS_AT_ONCE // len(rows.y))
    if len(flat) <= at_once:
        return jax.vmap(totals)(flat).reshape(gammas.shape)
    # One node at a time, to bound the memory
    return jax.lax.map(jax.checkpoint(totals), flat).reshape(gammas.shape)
