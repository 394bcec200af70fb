"""What was integrated out, recovered for each draw: gamma, memberships, and each centre's log-likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.likelihood.parameterization import Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.posterior.target import Target, evaluate
from lgmm_ppl.support.compilation import compiled, padded
from lgmm_ppl.support.threads import thread_map

_CELLS_AT_ONCE = 400_000
_BLOCK = 16  # divides the number of nodes


def recover(parameterization: Parameterization, target: Target, positions: np.ndarray, seed: int) -> dict[str, Any]:
    """From positions (draws, position) to `sites`, and arrays that begin (draws, centres)."""

    def one(position: jax.Array, target: Target) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
        likelihoods, masses, trace = evaluate(parameterization, position, target)
        return (
            likelihoods,
            masses,
            {name: jnp.asarray(site["value"]) for name, site in tracing.parameter_sites(trace).items()},
        )

    kernel = parameterization.traced.once(
        ("recover", parameterization.components), lambda: compiled(jax.vmap(one, (0, None)))
    )
    size, centers = max(1, _CELLS_AT_ONCE // (len(target.log_scales) * len(target.nodes))), int(target.is_real.sum())
    with jax.enable_x64(True):
        resident = jax.device_put(target)

    def batch(start: int) -> dict[str, Any]:
        likelihoods, masses, sites = kernel(padded(positions[start : start + size], size), resident)
        found = _conditionals(likelihoods[:, :centers], masses, target, np.random.default_rng([seed, start]))
        return {**found, "sites": sites}

    batches = [batch(0), *thread_map(batch, range(size, len(positions), size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *batches)


def _conditionals(
    likelihoods: np.ndarray, masses: np.ndarray, target: Target, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """`likelihoods` is (draws, centres, nodes) and `masses` (draws, components, nodes)."""
    middle = np.median(target.nodes)
    nodes, widths, prior = target.nodes - middle, np.exp(target.log_weights), masses.sum(axis=1, keepdims=True)
    integrands = np.concatenate([prior * np.array([nodes**0, nodes, nodes**2, widths**2 / 12]), masses], axis=1)
    sums = likelihoods @ integrands.transpose(0, 2, 1)
    total, (mean, square, smear) = sums[..., 0], np.moveaxis(sums[..., 1:4] / sums[..., :1], -1, 0)
    node = _draw_nodes(likelihoods, prior, rng)
    # A draw is spread evenly over its node's cell, then drawn in so that the variance is the conditional one again.
    variance = np.maximum(square - mean**2, 0)
    offset = nodes[node] + widths[node] * (rng.random(total.shape) - 0.5) - mean
    return {
        "gamma": middle + mean + offset * np.sqrt(variance / (variance + smear)),
        "gamma_mean": middle + mean,
        "membership": sums[..., 4:] / sums[..., :1],
        "loglik": np.log(total) + target.log_scales[: total.shape[1]],
    }


def _draw_nodes(likelihoods: np.ndarray, prior: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """First a block of nodes, then a node within it: cumulative sums over all nodes would cost more than the rest."""

    def choose(masses: np.ndarray) -> np.ndarray:
        totals = masses.cumsum(axis=2)
        return np.asarray((totals[..., :-1] < rng.random((*totals.shape[:2], 1)) * totals[..., -1:]).sum(axis=2))

    draws, centers, count = likelihoods.shape
    block = choose(likelihoods @ (prior.transpose(0, 2, 1) * np.repeat(np.eye(count // _BLOCK), _BLOCK, axis=0)))
    draw, center = np.arange(draws)[:, None], np.arange(centers)
    within = (
        likelihoods.reshape(draws, centers, -1, _BLOCK)[draw, center, block]
        * prior.reshape(draws, -1, _BLOCK)[draw, block]
    )
    return np.asarray(block * _BLOCK + choose(within))
