"""The model read forwards: the mean of each row's outcome, and simulated outcomes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from lgmm_ppl.errors import InputError
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import CHUNK_ROWS, ModelData, chunk_of
from lgmm_ppl.model.layers import row_levels
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import compiled, padded


def row_moments(
    traced: TracedModel, data: ModelData, values: tracing.Sites, gamma: np.ndarray, moment: str = "mean"
) -> np.ndarray:
    """The mean or variance of each row's outcome, given the parameters' values and gamma (centres,).

    Unit effects and drift are left out: `gamma` is the row's whole level.
    """
    read = traced.spec.tally.moment or moment_of
    found = _by_row(
        traced, moment, lambda outcome, y, _: read(unwrapped(outcome), y, moment), data, values, gamma[data.center], 0
    )
    if np.isnan(found).any():
        raise InputError(f"This needs the model's distribution of 'y' to have a `{moment}`.")
    return found


def mean_falls(traced: TracedModel, data: ModelData, values: tracing.Sites, low: float, high: float) -> bool:
    """Whether the mean outcome is lower at the higher gamma, as with a rate. False if the model has no mean."""
    rows = jax.tree.map(lambda column: column[:CHUNK_ROWS], data)
    try:
        first, second = (row_moments(traced, rows, values, np.full(data.n_centers, at)).sum() for at in (low, high))
    except InputError:
        return False
    return bool(second < first)


def moment_of(base: Distribution, y: jax.Array, moment: str) -> jax.Array:
    if not isinstance(base, tracing.CATEGORICAL):
        return jnp.broadcast_to(getattr(base, moment), y.shape)
    # Categories count as the numbers 0, 1, ..., for which NumPyro gives no moments.
    scores = jnp.arange(base.probs.shape[-1])
    mean = base.probs @ scores
    return mean if moment == "mean" else base.probs @ scores**2 - mean**2


@contextmanager
def supported(method: str) -> Iterator[None]:
    try:
        yield
    except NotImplementedError:
        raise InputError(f"This needs the model's distribution of 'y' to implement `{method}`.") from None
    except TypeError as error:
        raise InputError(f"The `{method}` of the model's distribution of 'y' failed: {error}") from error


def check_generative(traced: TracedModel) -> None:
    if not traced.structure.generative:
        raise InputError(
            "Outcomes simulated from the model do not follow its own likelihood: its log_prob reads something, such "
            "as censoring, that its sample ignores. See models/weibull.py, or use family='survival'."
        )


def simulate_outcomes(
    traced: TracedModel, data: ModelData, values: tracing.Sites, gamma: np.ndarray, seed: int
) -> np.ndarray:
    """Given gamma, and with new unit effects and drift."""
    return outcomes_at(traced, data, values, simulate_levels(traced, data, values, gamma, seed), seed)


def outcomes_at(
    traced: TracedModel, data: ModelData, values: tracing.Sites, levels: np.ndarray, seed: int
) -> np.ndarray:
    """Given each row's whole level."""
    return _by_row(traced, "sample", lambda outcome, _, key: tracing.sample(outcome, key), data, values, levels, seed)


def simulate_levels(
    traced: TracedModel, data: ModelData, values: tracing.Sites, gamma: np.ndarray, seed: int
) -> np.ndarray:
    """Each row's level, as `simulate_outcomes` draws it for this seed."""
    if not data.is_layered:
        return gamma[data.center]

    def kernel(data: ModelData, values: tracing.Sites, gamma: jax.Array, seed: jax.Array) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(seed), 1)  # the outcomes use multiples of CHUNK_ROWS
        trace = tracing.run(traced.function, data, 1, fixed={**values, "gamma": gamma}, key=key)
        drawn = {name: site["value"] for name, site in trace.items()}
        levels = tracing.run(
            lambda data, _: numpyro.deterministic("level", row_levels(gamma, data)), data, 1, fixed=drawn
        )
        return levels["level"]["value"]

    own = {site: values[site] for site in traced.structure.row_sites}
    return traced.once("levels", lambda: compiled(kernel, runs_often=False))(data, own, gamma, seed)


def as_observed(traced: TracedModel, data: ModelData, simulated: np.ndarray, seed: int | list[int]) -> np.ndarray:
    """Simulated outcomes (..., rows) as the study behind `data` would have seen them."""
    return traced.spec.tally.recorded(simulated, data.y, np.random.default_rng(seed))


def _by_row(
    traced: TracedModel,
    name: str,
    read: Callable[[Distribution, jax.Array, jax.Array], jax.Array],
    data: ModelData,
    values: tracing.Sites,
    levels: np.ndarray,
    seed: int,
) -> np.ndarray:
    def kernel(
        chunk: ModelData, values: tracing.Sites, gamma: jax.Array, seed: jax.Array, start: jax.Array
    ) -> jax.Array:
        chunk = chunk.replace(center=jnp.arange(CHUNK_ROWS), n_centers=CHUNK_ROWS)
        trace = tracing.run(traced.function, chunk, 1, fixed={**values, "gamma": gamma})
        outcome = trace["y"]["fn"].expand((CHUNK_ROWS,))
        with supported(name):
            return read(outcome, jnp.asarray(chunk.y), jax.random.fold_in(jax.random.key(seed), start)).astype(float)

    check_generative(traced)
    run = traced.once(name, lambda: compiled(kernel))
    size = len(data.y)
    parts = []
    own = {site: values[site] for site in traced.structure.row_sites}
    for start in range(0, size, CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        by_row = padded(levels[rows], CHUNK_ROWS)
        parts.append(run(chunk_of(data, rows), own, by_row, seed, start))
    return np.concatenate(parts)[:size]
