"""What was integrated out, recovered for each draw: gamma, memberships, and each centre's log-likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.marginal import Integrand, Rule, bounded_exp
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.posterior.sampler.expansion import quadratics
from lgmm_ppl.posterior.sampler.target import Target, integrand
from lgmm_ppl.support.compilation import Array, compiled, over_draws, padded
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.threads import thread_map

_CELLS_AT_ONCE, _MOST_AT_ONCE = 250_000, 64
_MOST_DOUBLES = 4_000_000  # centres x draws; beyond it, results are kept in single precision
_FEW_CELLS = 1000  # for each draw; with fewer, compiling takes longer than running
_EDGE = 1e-13


class Recovered(NamedTuple):
    """Every array begins with the draws."""

    gamma: np.ndarray  # (draws, centres)
    gamma_mean: np.ndarray  # given the draw's parameters
    membership: np.ndarray  # (draws, centres, components), by rising mean
    loglik: np.ndarray  # (draws, centres)
    total: np.ndarray  # of `loglik`, in full precision


def site_values(at: Integral, positions: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters, and what the model derives from them, at positions (chains, draws, position)."""
    parameterization = at.parameterization

    def one(position: jax.Array, hyper: Hyperparameters) -> tracing.Sites:
        trace = parameterization.trace(position, hyper)
        names = [*tracing.parameter_sites(trace), *parameterization.traced.structure.derived_sites]
        return {name: jnp.asarray(trace[name]["value"], float) for name in names}

    kernel = parameterization.traced.once(
        ("sites", parameterization.components), lambda: compiled(jax.vmap(one, (0, None)), runs_often=False)
    )
    return over_draws(lambda block: kernel(block, at.hyper), positions, 1000)


def recover(parameterization: Parameterization, target: Target, positions: np.ndarray, seed: int = 0) -> Recovered:
    """From positions (draws, position)."""
    cells = (len(target.counts) if target.rows is None else len(target.rows.y)) * len(target.rule.nodes)
    size = int(np.clip(_CELLS_AT_ONCE // (cells * parameterization.components), 1, _MOST_AT_ONCE))
    count, runs_often = int(target.counts.sum()), cells > _FEW_CELLS
    kernel = parameterization.traced.once(
        ("recover", parameterization.components, runs_often),
        lambda: compiled(jax.vmap(lambda *at: _one_draw(parameterization, *at), (0, 0, None)), runs_often),
    )
    with jax.enable_x64(True):
        resident = jax.device_put(target)
    shape, precision = (len(positions), count), float if len(positions) * count <= _MOST_DOUBLES else np.float32
    shapes = (shape, shape, (*shape, parameterization.components), shape)
    whole = Recovered._make([*(np.empty(each, precision) for each in shapes), np.empty(len(positions))])

    def block(start: int) -> tuple[np.ndarray, ...]:
        uniforms = np.random.default_rng([seed, start]).random((size, len(target.counts)))
        return kernel(padded(positions[start : start + size], size), uniforms, resident)

    def fill(starts: range) -> None:
        *parts, logliks, steps = map(np.concatenate, zip(*map(block, starts), strict=True))
        if target.rows is None:  # for many draws at once, since the Hessians can be far larger than the cache
            logliks += quadratics(steps, target.expansion.hessians)
        for array, part in zip(whole, [*parts, logliks, logliks @ target.counts], strict=True):
            array[starts[0] : starts[-1] + size] = part[tuple(map(slice, array[starts[0] :].shape))]
        bar.update(len(logliks))

    starts, together = range(0, len(positions), size), _MOST_AT_ONCE // size
    with progress_bar("Centre effects", len(positions)) as bar:
        fill(starts[:1])  # compile here, not in two threads at once
        list(thread_map(fill, [starts[i : i + together] for i in range(1, len(starts), together)]))
    return whole


def _one_draw(
    parameterization: Parameterization, position: jax.Array, uniforms: jax.Array, target: Target
) -> tuple[jax.Array, ...]:
    """Gamma, its mean, the memberships, the log-likelihoods without their term in H_i, and the step d."""
    found, step, trace = integrand(parameterization, position, target)
    masses = bounded_exp(found.logs) * jnp.exp(-found.log_marginals)
    membership = (jnp.ones(masses.shape[1]) @ masses)[jnp.argsort(trace["means"]["value"])].T
    loglik = found.log_marginals + found.log_scales
    return *_draw_gamma(found, masses, target.rule, uniforms), membership, loglik, jnp.asarray(step)


def _draw_gamma(found: Integrand, masses: jax.Array, rule: Rule, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A draw and the mean. A node is chosen by its mass, then a point in the slice of the normal that it stands for."""

    def placed(z: Array) -> jax.Array:
        return found.middles + found.widths * rule.spread(z)

    ends = jnp.clip(jnp.cumsum(jnp.append(0, rule.weights)), _EDGE, 1 - _EDGE)
    slice_means = jnp.where(rule.weights > 1e-8, -jnp.diff(norm.pdf(ndtri(ends))) / rule.weights, rule.nodes)
    flat = masses.reshape(-1, len(uniforms))
    mean, rough_mean = (
        jnp.ones(len(flat)) @ (masses * placed(z[:, None])).reshape(flat.shape) for z in (rule.nodes, slice_means)
    )

    above = jnp.tri(len(flat)) @ flat - uniforms
    chosen = jnp.minimum((above < 0).sum(axis=0), len(flat) - 1)
    (component, node), center = jnp.divmod(chosen, len(rule.nodes)), jnp.arange(len(uniforms))
    share = jnp.clip(above[chosen, center] / (flat[chosen, center] + 1e-300), 0, 1)
    z = ndtri(ends[node + 1] - share * jnp.diff(ends)[node])
    return placed(z)[component, 0, center] + mean - rough_mean, mean
