"""The model run forwards from draws: replicated outcomes, and draws from the priors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.outcomes import check_generative, supported
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.support.compilation import Kernel, blocks, compiled, padded, rounded_up
from lgmm_ppl.support.threads import thread_map

# These are choices. A cell is one row at one draw.
_CELLS_AT_ONCE = 100_000
_CHEAP_CELLS = 8_000_000
_FEW = 25  # replicates in a chain, where one for every draw would not be cheap


def default_count(rows: int, chains: int, draws: int) -> int:
    """One replicate for every draw, which `az.loo_pit` needs, if that is cheap."""
    return draws if rows * chains * draws <= _CHEAP_CELLS else _FEW


def replicated_draws(count: int, draws: int) -> np.ndarray:
    return np.arange(count) * draws // count


def center_outcomes(bound: BoundModel, y: np.ndarray) -> np.ndarray:
    """Each centre's mean outcome: events per trial if it is binomial, and per row if it is a time."""
    data = bound.data
    return np.bincount(data.center, bound.tally.events(y)) / np.maximum(np.bincount(data.center, data.trials), 1)


def replicate_centers(bound: BoundModel, sites: Arrays, count: int, seed: int) -> np.ndarray:
    """Each centre's mean outcome, with new effects where `is_redrawn`: (chains, count, centres)."""
    redrawn = tuple(filter(bound.is_redrawn, sites))
    parameters = {name: x for name, x in sites.items() if name not in redrawn}
    rows = _rounded_up(bound.data) if bound.estimate else bound.data
    return _replicates(bound, rows, parameters, redrawn, count, seed, lambda y: center_outcomes(bound, y))


def replicate_rows(bound: BoundModel, sites: Arrays, count: int, seed: int) -> np.ndarray:
    """Each row's outcome, given the effects as they were drawn: (chains, count, rows)."""
    return _replicates(bound, bound.data, sites, (), count, seed, lambda y: y.astype("float32"))


def _rounded_up(data: ModelData) -> ModelData:
    """With more rows and centres, so that similar data sets share compiled code. The rows must be independent."""
    size = rounded_up(len(data.y), 2 ** max(len(data.y).bit_length() - 2, 0))
    rows = jax.tree.map(lambda column: padded(column, size), data)
    return rows.replace(n_centers=rounded_up(data.n_centers, 32))


def _replicates(
    bound: BoundModel,
    rows: ModelData,
    sites: Arrays,
    redrawn: tuple[str, ...],
    count: int,
    seed: int,
    summary: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """A summary of the outcomes at each of `count` evenly spaced draws in a chain. Effects not in `sites` are drawn."""
    if bound.estimate:
        check_generative(bound.estimate.likelihood.traced)
    chains, draws = sites["means"].shape[:2]
    chosen = {name: np.concatenate(x[:, replicated_draws(count, draws)]) for name, x in sites.items()}
    observed = bound.data.y
    runs_often = len(observed) * chains * count > _CHEAP_CELLS / 8
    kernel = _outcome_kernel(bound.function, bound.components, redrawn, runs_often)

    def batch(numbers: np.ndarray) -> list[np.ndarray]:
        values = {name: x[numbers] for name, x in chosen.items()}
        simulated = kernel(values, numbers, seed, rows)[:, : len(observed)]
        recorded = bound.tally.recorded(simulated, observed, np.random.default_rng([seed, numbers[0]]))
        return [summary(y) for y in recorded]

    at_once = int(np.clip(_CELLS_AT_ONCE // len(rows.y), 1, 100))
    first, *others = blocks(np.arange(chains * count), at_once)
    found = np.concatenate([batch(first), *thread_map(batch, others)])  # the first compiles, on one thread
    return found[: chains * count].reshape(chains, count, -1)


@functools.lru_cache(maxsize=32)
def _outcome_kernel(function: Model, components: int, redrawn: tuple[str, ...], runs_often: bool) -> Kernel:
    def one(values: tracing.Sites, number: jax.Array, seed: jax.Array, rows: ModelData) -> jax.Array:
        for_effects, for_outcome = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
        trace = tracing.run(function, rows, components, fixed=values, key=for_effects, redrawn=redrawn)
        outcome = trace["y"]["fn"].expand(rows.y.shape)
        with supported("sample"):
            return tracing.sample(outcome, for_outcome).astype(float)

    return compiled(jax.vmap(one, (0, 0, None, None)), runs_often)


def prior_sites(at: Integral, model: Model, count: int, seed: int) -> dict[str, np.ndarray]:
    """The parameters drawn from their priors, without the penalty: (1, count, ...)."""
    traced = at.parameterization.traced
    components = at.parameterization.components
    data = traced.example if at.hyper.data is None else at.hyper.data

    def one(number: jax.Array) -> tracing.Sites:
        seeded = handlers.seed(model, jax.random.fold_in(jax.random.key(seed), number))
        with tracing.TRACING, numpyro.validation_enabled(False), handlers.block(), supported("sample"):
            trace = handlers.trace(seeded).get_trace(jax.tree.map(jnp.asarray, data), components)
        return {name: trace[name]["value"] for name in (*traced.shapes(components), *traced.structure.derived_sites)}

    return compiled(jax.vmap(jax.vmap(one)), runs_often=False)(np.arange(count)[None])
