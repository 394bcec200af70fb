"""The density that NUTS sees: the model's own, with gamma integrated out by adaptive Gauss-Hermite quadrature.

Each centre has its own few nodes for each component, so neither a huge centre nor a narrow component costs the others
anything. The curves come from their expansion in theta or, in a target that holds the rows, from tracing those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.polynomial.hermite_e import hermegauss

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import GaussianFit, integral_at, reference_integral
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.kalman import CENTERS_MULTIPLE, Parabola, Units, center_parabolas
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.posterior.sampler.expansion import Expansion, curves_at, expand
from lgmm_ppl.support.compilation import Array, padded, rounded_up
from lgmm_ppl.support.limits import MAX_GRID_CELLS

_ROUGH = 100.0  # times the integral's usual error, for the curves' far reaches; a choice
_CELLS_AT_ONCE = 10_000_000
_ORDERS = (5, 9, 15, 33, 65)  # of the Gauss-Hermite rules on offer
_FEW_PAIRS = 200  # of a centre and a component; with fewer, the second rule costs no more than the first
_FARTHEST_NODE = 8.0  # in sds
_NO_TAIL, _MILD_TAIL, _LONG_TAIL = 1e6, 3.0, 2.0  # choices; a rule is checked against the true density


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
        tail = _LONG_TAIL if order >= _ORDERS[-2] else _NO_TAIL if gaussian_components else _MILD_TAIL
        return cls(nodes[kept], weights[kept] / weights[kept].sum(), tail)

    def spread(self, z: Array) -> jax.Array:
        return self.tail * jnp.sinh(z / self.tail)


def rules(mode: Integral) -> list[Rule]:
    """The rules to choose from, coarsest first."""
    is_small = len(mode.masses) * mode.parameterization.components < _FEW_PAIRS
    orders = _ORDERS[1:] if is_small else _ORDERS
    return [Rule.of(order, mode.parameterization.traced.structure.gaussian_components) for order in orders]


class Target(NamedTuple):
    hyper: Hyperparameters
    theta: np.ndarray  # the mode's
    expansion: Expansion
    hessian: np.ndarray  # the sum of the centres' H_i
    log_scales: np.ndarray  # (centres,): the log marginals at the mode, which keep exponentials in range
    counts: np.ndarray  # (centres,): how many each stands for; 0 for padding
    rule: Rule
    rows: ModelData | None = None
    units: Units | None = None  # with units or periods


class Integrand(NamedTuple):
    logs: jax.Array  # (components, nodes, centres). Their exponentials sum to the marginal likelihoods, scaled
    middles: jax.Array  # (components, 1, centres): the nodes are middles + widths * rule.spread(rule.nodes)
    widths: jax.Array
    step: Array  # the d of the expansion
    trace: tracing.Trace


def build_target(mode: Integral, gaussian: GaussianFit) -> Target:
    one, count, theta = reference_integral(gaussian), len(mode.masses), mode.curves.theta
    if count * len(theta) ** 2 > MAX_GRID_CELLS:
        raise InputError(f"Sampling needs more than {MAX_GRID_CELLS:,} table cells here. Use the plug-in rule instead.")
    # A one-component density twice as wide makes the curves accurate wherever a component may stray.
    wide = one.mixture._replace(sds=2 * one.mixture.sds)
    broad = integral_at(mode.rough(_ROUGH).without_gradients(), one.parameterization, one.hyper, wide)
    likelihood, kalman = mode.curves.likelihood, None
    if likelihood.has_layers:
        kalman = layers_of(likelihood).approximation(theta, mode.curves.nodes, mode.node_weights)
    expansion = expand(mode, broad, rounded_up(count, CENTERS_MULTIPLE), kalman)
    counts = (np.arange(len(expansion.means)) < count).astype(float)
    log_scales = padded(mode.center_logliks, len(counts))
    return Target(
        mode.hyper,
        theta,
        expansion,
        expansion.hessians @ counts,
        log_scales,
        counts,
        rules(mode)[0],
        None,
        kalman and kalman.units,
    )


def integrand(parameterization: Parameterization, position: jax.Array, target: Target) -> Integrand:
    """The nodes sit on the product of the component and the curve, each taken as a Gaussian.

    They are held still when differentiating, which gives the posterior mean of the score (Fisher's identity).
    """
    trace, expansion, rule = parameterization.trace(position, target.hyper), target.expansion, target.rule
    theta = position[: parameterization.theta_size]
    weights, means, sds = (trace[name]["value"][:, None, None] for name in ("weights", "means", "sds"))
    step = parameterization.traced.ranges.change(theta, target.theta)
    slide, slopes, information = step @ expansion.shifts, expansion.slopes, expansion.information
    if target.units is not None:  # as a function of u less its mean
        known: Parabola = center_parabolas(parameterization.traced, target.units, theta)
        known = known.shifted(expansion.means - slide - target.units.origin)
        slopes, information = slopes + known.slope, information + known.information
    precision = 1 / sds**2 + jnp.maximum(information, 0)
    middles = expansion.means + (slopes + (means + slide - expansion.means) / sds**2) / precision
    middles, widths = jax.lax.stop_gradient((middles, 1 / jnp.sqrt(precision)))
    u = middles + widths * rule.spread(rule.nodes)[:, None]
    log_slopes = jnp.log(jnp.cosh(rule.nodes / rule.tail))  # of the spread
    log_rule = jnp.log(rule.weights) + rule.nodes**2 / 2 + np.log(2 * np.pi) / 2 + log_slopes

    logs = _component_logs(trace, u - slide) + jnp.log(weights) + jnp.log(widths) + log_rule[:, None]
    if target.rows is None:
        logs += curves_at(expansion, step, u) + (0 if target.units is None else known.at(u - expansion.means))
    else:
        logs += _from_rows(parameterization, theta, target.rows, u - slide) - target.log_scales
    return Integrand(logs, middles - slide, widths, step, trace)


def _component_logs(trace: tracing.Trace, gammas: jax.Array) -> jax.Array:
    """Each component's log density at its own points (components, nodes, centres)."""
    component = unwrapped(unwrapped(trace["gamma"]["fn"]).component_distribution)
    if type(component) is dist.Normal:  # moving its parameters' axis is far quicker than moving the points'
        return jax.tree.map(lambda parameter: parameter[:, None, None], component).log_prob(gammas)
    return jnp.moveaxis(component.log_prob(jnp.moveaxis(gammas, 0, -1)), -1, 0)


def bounded_exp(logs: jax.Array) -> jax.Array:
    return jnp.exp(logs - jax.lax.stop_gradient(logs - jnp.clip(logs, -300, 300)))


def log_marginals(logs: jax.Array) -> jax.Array:
    """(centres,), less those at the mode."""
    likelihoods = bounded_exp(logs).reshape(-1, logs.shape[-1])
    return jnp.log(jnp.ones(len(likelihoods)) @ likelihoods)


def log_density(parameterization: Parameterization, position: jax.Array, target: Target) -> jax.Array:
    found = integrand(parameterization, position, target)
    curvature = found.step @ target.hessian @ found.step / 2 if target.rows is None else 0
    return target.counts @ (target.log_scales + log_marginals(found.logs)) + curvature + tracing.log_prior(found.trace)


def _from_rows(parameterization: Parameterization, theta: jax.Array, rows: ModelData, gammas: jax.Array) -> jax.Array:
    traced = parameterization.traced

    def totals(gamma: jax.Array) -> jax.Array:
        trace = tracing.run(
            traced.function, rows, 1, traced.row_layout.split(theta), {"gamma": gamma[: rows.n_centers]}
        )
        return jax.ops.segment_sum(tracing.log_prob(trace["y"]), rows.center, len(gamma))

    flat, at_once = gammas.reshape(-1, gammas.shape[-1]), max(1, _CELLS_AT_ONCE // len(rows.y))
    found = jax.vmap(totals)(flat) if len(flat) <= at_once else jax.lax.map(jax.checkpoint(totals), flat)
    return found.reshape(gammas.shape)
