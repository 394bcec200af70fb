"""The model read forwards: the mean of each row's outcome, and simulated outcomes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from lgmm_ppl.errors import InputError
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import CHUNK_ROWS, ModelData, chunk_of
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import compiled, padded


def row_moments(
    traced: TracedModel, data: ModelData, values: tracing.Sites, gamma: np.ndarray, moment: str = "mean"
) -> np.ndarray:
    """The mean or variance of each row's outcome, given the parameters' values and gamma (centres,)."""
    return _by_row(traced, moment, lambda outcome, _: getattr(outcome, moment), data, values, gamma, 0)


def simulate_outcomes(
    traced: TracedModel, data: ModelData, values: tracing.Sites, gamma: np.ndarray, seed: int
) -> np.ndarray:
    return _by_row(traced, "sample", lambda outcome, key: outcome.sample(key), data, values, gamma, seed)


def _by_row(
    traced: TracedModel,
    name: str,
    read: Callable[[Distribution, jax.Array], jax.Array],
    data: ModelData,
    values: tracing.Sites,
    gamma: np.ndarray,
    seed: int,
) -> np.ndarray:
    def kernel(
        chunk: ModelData, values: tracing.Sites, gamma: jax.Array, seed: jax.Array, start: jax.Array
    ) -> jax.Array:
        chunk = chunk.replace(center=jnp.arange(CHUNK_ROWS), n_centers=CHUNK_ROWS)
        trace = tracing.run(traced.function, chunk, 1, fixed={**values, "gamma": gamma})
        outcome = trace["y"]["fn"].expand((CHUNK_ROWS,))
        try:
            return read(outcome, jax.random.fold_in(jax.random.key(seed), start)).astype(float)
        except NotImplementedError:
            raise InputError(f"This needs the model's distribution of 'y' to implement `{name}`.") from None

    run, size, parts = traced.once(name, lambda: compiled(kernel)), len(data.y), []
    own = {site: values[site] for site in traced.structure.row_sites}
    for start in range(0, size, CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        by_row = padded(gamma[data.center[rows]], CHUNK_ROWS)
        parts.append(run(chunk_of(data, rows), own, by_row, seed, start))
    return np.concatenate(parts)[:size]
