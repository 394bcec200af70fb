"""The model run forwards from draws: replicated outcomes with new centre effects, and the means of new rows."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from lgmm_ppl.errors import warn
from lgmm_ppl.fitting.inference.names import centering
from lgmm_ppl.fitting.prediction import NewRows
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.parameterization import Hyperparameters
from lgmm_ppl.model import tracing
from lgmm_ppl.model.coefficients import SEEN, seen
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.outcomes import as_observed, check_generative, supported
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import blocks, compiled, padded, rounded_up
from lgmm_ppl.support.threads import thread_map

_CELLS_AT_ONCE, _PREDICTED_DRAWS = 100_000, 1000
_CHEAP_CELLS, _FEW = 8_000_000, 25  # rows x draws


def default_count(rows: int, chains: int, draws: int) -> int:
    """One replicate for every draw, which `az.loo_pit` needs, if that is cheap."""
    return draws if rows * chains * draws <= _CHEAP_CELLS else _FEW


def replicated_draws(count: int, draws: int) -> np.ndarray:
    return np.arange(count) * draws // count


def center_outcomes(traced: TracedModel, data: ModelData, y: np.ndarray) -> np.ndarray:
    """Each centre's mean outcome: events per trial if it is binomial, and per row if it is a time."""
    return np.bincount(data.center, traced.spec.tally.events(y)) / np.maximum(np.bincount(data.center, data.trials), 1)


def replicate_centers(at: Integral, sites: dict[str, np.ndarray], count: int, seed: int) -> np.ndarray:
    """(chains, count, centres), from evenly spaced draws of `sites`, whose arrays begin (chains, draws)."""
    parameterization, (chains, draws) = at.parameterization, sites["weights"].shape[:2]
    traced, data = parameterization.traced, at.curves.likelihood.data
    check_generative(traced)

    def one(
        values: tracing.Sites, number: jax.Array, seed: jax.Array, data: ModelData, hyper: Hyperparameters
    ) -> jax.Array:
        for_gamma, for_outcome = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
        mixture = parameterization.trace(jnp.zeros(parameterization.layout.size), hyper, values)["gamma"]["fn"]
        fixed = {name: values[name] for name in traced.structure.row_sites}
        fixed["gamma"] = unwrapped(mixture).sample(for_gamma, (data.n_centers,))
        for_units = jax.random.fold_in(for_gamma, 1)
        outcome = tracing.run(traced.function, data, 1, fixed=fixed, key=for_units)["y"]["fn"].expand(data.y.shape)
        with supported("sample"):
            return tracing.sample(outcome, for_outcome).astype(float)

    runs_often = len(data.y) * chains * count > _CHEAP_CELLS / 8
    key = ("predictive", parameterization.components, runs_often)
    kernel = traced.once(key, lambda: compiled(jax.vmap(one, (0, 0, None, None, None)), runs_often))
    # Rounded up, so that similar data sets share compiled code
    size = rounded_up(len(data.y), 2 ** max(len(data.y).bit_length() - 2, 0))
    rows = jax.tree.map(lambda column: padded(column, size), data).replace(n_centers=rounded_up(data.n_centers, 32))
    chosen = {name: np.concatenate(sites[name][:, replicated_draws(count, draws)]) for name in traced.shapes(1)}

    def batch(numbers: np.ndarray) -> list[np.ndarray]:
        found = kernel({name: values[numbers] for name, values in chosen.items()}, numbers, seed, rows, at.hyper)
        return [
            center_outcomes(traced, data, y)
            for y in as_observed(traced, data, found[:, : len(data.y)], [seed, numbers[0]])
        ]

    first, *others = blocks(np.arange(chains * count), int(np.clip(_CELLS_AT_ONCE // size, 1, 100)))
    return np.concatenate([batch(first), *thread_map(batch, others)])[: chains * count].reshape(chains, count, -1)


def prior_sites(at: Integral, model: Model, count: int, seed: int) -> dict[str, np.ndarray]:
    """The parameters drawn from their priors, without the penalty: (1, count, ...)."""
    traced, components = at.parameterization.traced, at.parameterization.components
    data = traced.example if at.hyper.data is None else at.hyper.data

    def one(number: jax.Array) -> tracing.Sites:
        seeded = handlers.seed(model, jax.random.fold_in(jax.random.key(seed), number))
        with tracing.TRACING, numpyro.validation_enabled(False), handlers.block(), supported("sample"):
            trace = handlers.trace(seeded).get_trace(jax.tree.map(jnp.asarray, data), components)
        return {name: trace[name]["value"] for name in (*traced.shapes(components), *traced.structure.derived_sites)}

    return compiled(jax.vmap(jax.vmap(one)), runs_often=False)(np.arange(count)[None])


def predicted_means(fit: Fit, sites: dict[str, np.ndarray], gamma: np.ndarray, rows: NewRows) -> np.ndarray:
    """(draws, rows), for evenly spaced draws. `gamma` is on the user's scale."""
    fitted, estimate, kept = model_of(fit), estimate_of(fit), np.unique(replicated_draws(_PREDICTED_DRAWS, len(gamma)))
    at, traced, coding = estimate.integral, estimate.likelihood.traced, fitted.coding
    sites, rng = {name: sites[name][kept] for name in traced.shapes(1)}, np.random.default_rng(estimate.settings.seed)
    shift = sites["beta"] @ centering(coding, traced.structure.additive)
    levels = (gamma[kept] + shift[:, None] - coding.alpha(sites["beta"]) @ coding.center_matrix.T)[:, rows.center]
    if (rows.center < 0).any():

        def new_center(values: tracing.Sites, number: jax.Array) -> jax.Array:
            law = at.parameterization.trace(jnp.zeros(len(at.position)), at.hyper, values)["gamma"]["fn"]
            return unwrapped(law).sample(jax.random.fold_in(jax.random.key(estimate.settings.seed), number))

        levels[:, rows.center < 0] = compiled(jax.vmap(new_center), runs_often=False)(sites, kept)[:, None]
    if coding.has_unit_effect:
        if known := np.count_nonzero(rows.unit >= 0):
            warn([f"The draws hold no units' own effects, so {known:,} rows were predicted as from new units."])
        nodes, masses = fitted.unit_law
        own = rng.choice(nodes, len(kept), p=masses / masses.sum())
        levels += (own if fitted.description["model"] else sites["unit_sd"] * rng.standard_normal(len(kept)))[:, None]
    if traced.structure.rescaled:
        sites[SEEN] = seen(traced, estimate.likelihood.data, sites)[0]
    return np.array(
        [fitted.predicted(rows, {n: x[j] for n, x in sites.items()}, level) for j, level in enumerate(levels)]
    )
