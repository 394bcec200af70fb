"""What was integrated out, recovered for each draw: gamma, memberships, and each centre's log-likelihood."""

import functools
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

_CELLS_AT_ONCE = 250_000
_MOST_AT_ONCE = 64
_MOST_DOUBLES = 4_000_000  # centres x draws; beyond it, results are kept in single precision
_FEW_CELLS = 1000  # for each draw; with fewer, compiling takes longer than running
_EDGE = 1e-13  # keeps a probability off 0 and 1, where its normal quantile is infinite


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
        ("sites", parameterization), lambda: compiled(jax.vmap(one, (0, None)), runs_often=False)
    )
    return over_draws(lambda block: kernel(block, at.hyper), positions, 1000)


def recover(parameterization: Parameterization, target: Target, positions: np.ndarray, seed: int = 0) -> Recovered:
    """From positions (draws, position)."""
    evaluated = len(target.counts) if target.rows is None else len(target.rows.y)  # curves, or rows
    cells = evaluated * len(target.rule.nodes)
    size = int(np.clip(_CELLS_AT_ONCE // (cells * parameterization.components), 1, _MOST_AT_ONCE))  # draws in a block
    count = int(target.counts.sum())
    runs_often = cells > _FEW_CELLS
    kernel = parameterization.traced.once(
        ("recover", parameterization, runs_often),
        lambda: compiled(jax.vmap(functools.partial(_one_draw, parameterization), in_axes=(0, 0, None)), runs_often),
    )
    with jax.enable_x64(True):
        resident = jax.device_put(target)
    shape = (len(positions), count)
    precision = float if len(positions) * count <= _MOST_DOUBLES else np.float32
    whole = Recovered(
        gamma=np.empty(shape, precision),
        gamma_mean=np.empty(shape, precision),
        membership=np.empty((*shape, parameterization.components), precision),
        loglik=np.empty(shape, precision),
        total=np.empty(len(positions)),
    )

    def block(start: int) -> tuple[np.ndarray, ...]:
        uniforms = np.random.default_rng([seed, start]).random((size, len(target.counts)))
        return kernel(padded(positions[start : start + size], size), uniforms, resident)

    def fill(starts: range) -> None:
        blocks = [block(start) for start in starts]
        gamma, gamma_mean, membership, logliks, steps = map(np.concatenate, zip(*blocks, strict=True))
        if target.rows is None:  # for many draws at once, since the Hessians can be far larger than the cache
            logliks += quadratics(steps, target.expansion.hessians)

        # Without the draws and the centres that are only padding
        draws = slice(starts[0], min(starts[-1] + size, len(positions)))
        real = draws.stop - draws.start
        whole.gamma[draws] = gamma[:real, :count]
        whole.gamma_mean[draws] = gamma_mean[:real, :count]
        whole.membership[draws] = membership[:real, :count]
        whole.loglik[draws] = logliks[:real, :count]
        whole.total[draws] = (logliks @ target.counts)[:real]
        bar.update(len(logliks))

    starts = range(0, len(positions), size)
    together = _MOST_AT_ONCE // size
    with progress_bar("Centre effects", len(positions)) as bar:
        fill(starts[:1])  # compile here, not in two threads at once
        list(thread_map(fill, [starts[i : i + together] for i in range(1, len(starts), together)]))
    return whole


def _one_draw(
    parameterization: Parameterization, position: jax.Array, uniforms: jax.Array, target: Target
) -> tuple[jax.Array, ...]:
    """Gamma, its mean, the memberships, the log-likelihoods without their term in H_i, and the step d."""
    found, step, trace = integrand(parameterization, position, target)
    masses = bounded_exp(found.logs) * jnp.exp(-found.log_marginals)  # (components, nodes, centres)
    by_component = jnp.ones(masses.shape[1]) @ masses
    membership = by_component[jnp.argsort(trace["means"]["value"])].T
    loglik = found.log_marginals + found.log_scales
    gamma, gamma_mean = _draw_gamma(found, masses, target.rule, uniforms)
    return gamma, gamma_mean, membership, loglik, jnp.asarray(step)


def _draw_gamma(found: Integrand, masses: jax.Array, rule: Rule, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A draw and the mean. A node is chosen by its mass, then a point in the slice of the normal that it stands for."""

    def placed(z: Array) -> jax.Array:
        return found.middles + found.widths * rule.spread(z)

    flat = masses.reshape(-1, len(uniforms))  # (components * nodes, centres)

    def mean_with(z: Array) -> jax.Array:
        return jnp.ones(len(flat)) @ (masses * placed(z[:, None])).reshape(flat.shape)

    # Each node stands for a slice of the standard normal, whose probability is the node's weight.
    ends = jnp.clip(jnp.cumsum(jnp.append(0, rule.weights)), _EDGE, 1 - _EDGE)
    slice_means = -jnp.diff(norm.pdf(ndtri(ends))) / rule.weights
    slice_means = jnp.where(rule.weights > 1e-8, slice_means, rule.nodes)

    # The node is the first whose cumulative mass passes the uniform.
    above = jnp.tri(len(flat)) @ flat - uniforms
    chosen = jnp.minimum((above < 0).sum(axis=0), len(flat) - 1)
    component, node = jnp.divmod(chosen, len(rule.nodes))

    # How far it passes is uniform too, and picks the point in the slice.
    center = jnp.arange(len(uniforms))
    share = jnp.clip(above[chosen, center] / (flat[chosen, center] + 1e-300), 0, 1)
    z = ndtri(ends[node + 1] - share * jnp.diff(ends)[node])
    draw = placed(z)[component, 0, center]

    # Such draws have a slightly wrong mean, so they are moved to the rule's.
    mean = mean_with(rule.nodes)
    return draw + mean - mean_with(slice_means), mean
