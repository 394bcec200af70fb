"""The density that NUTS sees: the model's own, with gamma integrated out.

The curves come from their expansion in theta or, in a target that holds the rows, from tracing those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import GaussianFit, integral_at, reference_integral
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.kalman import CENTERS_MULTIPLE, Units, center_parabolas
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.marginal import ORDERS, Integrand, Rule, of_rows, weighted_nodes
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.tracing import Trace
from lgmm_ppl.posterior.sampler.expansion import Expansion, curves_at, expand
from lgmm_ppl.support.compilation import Array, padded, rounded_up
from lgmm_ppl.support.limits import MAX_GRID_CELLS

_ROUGH = 100.0  # times the integral's usual error, for the curves' far reaches; a choice
_FEW_PAIRS = 200  # of a centre and a component; with fewer, the second rule costs no more than the first


def rules(mode: Integral) -> list[Rule]:
    """The rules to choose from, coarsest first."""
    is_small = len(mode.masses) * mode.parameterization.components < _FEW_PAIRS
    orders = ORDERS[1:] if is_small else ORDERS
    return [Rule.of(order, mode.parameterization.traced.structure.gaussian_components) for order in orders]


class Target(NamedTuple):
    """The arrays from which compiled code computes that density."""

    hyper: Hyperparameters
    theta: np.ndarray  # the mode's
    expansion: Expansion
    hessian: np.ndarray  # the sum of the centres' H_i
    log_scales: np.ndarray  # (centres,): the log marginals at the mode, which keep exponentials in range
    counts: np.ndarray  # (centres,): how many each stands for; 0 for padding
    rule: Rule
    rows: ModelData | None = None  # if given, they are traced in place of the expansion
    units: Units | None = None  # with units or periods


def build_target(mode: Integral, gaussian: GaussianFit) -> Target:
    """The expansion around a mode, with the coarsest rule."""
    one = reference_integral(gaussian)
    count = len(mode.masses)
    theta = mode.curves.theta
    if count * len(theta) ** 2 > MAX_GRID_CELLS:
        raise InputError(f"Sampling needs more than {MAX_GRID_CELLS:,} table cells here. Use the plug-in rule instead.")
    # A one-component density twice as wide makes the curves accurate wherever a component may stray.
    wide = one.mixture._replace(sds=2 * one.mixture.sds)
    broad = integral_at(mode.rough(_ROUGH).without_gradients(), one.parameterization, one.hyper, wide)
    likelihood = mode.curves.likelihood
    kalman = None
    if likelihood.has_layers:
        kalman = layers_of(likelihood).approximation(theta, mode.curves.nodes, mode.node_weights)
    expansion = expand(mode, broad, rounded_up(count, CENTERS_MULTIPLE), kalman)
    counts = (np.arange(len(expansion.means)) < count).astype(float)
    log_scales = padded(mode.center_logliks, len(counts))
    return Target(
        hyper=mode.hyper,
        theta=theta,
        expansion=expansion,
        hessian=expansion.hessians @ counts,
        log_scales=log_scales,
        counts=counts,
        rule=rules(mode)[0],
        units=None if kalman is None else kalman.units,
    )


def integrand(
    parameterization: Parameterization, position: jax.Array, target: Target
) -> tuple[Integrand, Array, Trace]:
    """With the expansion's d, and the trace. The nodes sit on the product of the component and the curve."""
    trace = parameterization.trace(position, target.hyper)
    expansion = target.expansion
    rule = target.rule
    theta = position[: parameterization.theta_size]
    traced = parameterization.traced
    means = trace["means"]["value"][:, None, None]
    sds = trace["sds"]["value"][:, None, None]
    step = traced.ranges.change(theta, target.theta)  # d
    slide = step @ expansion.shifts  # u - gamma

    # Each centre's curve as a parabola in u, around its posterior mean at the mode
    slopes: Array = expansion.slopes
    information: Array = expansion.information
    known = None
    if target.units is not None:
        known = center_parabolas(traced, target.units, theta).shifted(expansion.means - slide - target.units.origin)
        slopes = slopes + known.slope
        information = information + known.information

    # Times a Gaussian component, that is a Gaussian with this precision and mean.
    precision = 1 / sds**2 + jnp.maximum(information, 0)
    pull = (means + slide - expansion.means) / sds**2
    middles = expansion.means + (slopes + pull) / precision
    if target.rows is not None:
        return of_rows(traced, trace, target.rows, middles - slide, rule), step, trace

    middles, widths = jax.lax.stop_gradient((middles, 1 / jnp.sqrt(precision)))
    u = middles + widths * rule.spread(rule.nodes)[:, None]
    logs = weighted_nodes(trace, u - slide, widths, rule) + curves_at(expansion, step, u)
    if known is not None:
        logs += known.at(u - expansion.means)
    return Integrand(logs=logs, log_scales=target.log_scales, middles=middles - slide, widths=widths), step, trace


def log_density(parameterization: Parameterization, position: jax.Array, target: Target) -> jax.Array:
    """sum_i counts_i log integral f(Y_i | gamma; theta) g(gamma) d gamma, plus the log prior."""
    found, step, trace = integrand(parameterization, position, target)
    loglik = target.counts @ (found.log_scales + found.log_marginals)
    if target.rows is None:  # the expansion's term d' H d / 2, which `curves_at` leaves out
        loglik += step @ target.hessian @ step / 2
    return loglik + tracing.log_prior(trace)
