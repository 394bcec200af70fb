"""The coefficients that the rows see. They are the site `beta`, unless a model rescales it, as in X @ (tau * beta)."""

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ModelData, as_one_unit
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import compiled

SEEN = "(coefficients)"  # their name among a fit's values, where they are not beta
_ROWS = 24


def slopes(traced: TracedModel, rows: ModelData, values: tracing.Sites, gamma: jax.Array) -> jax.Array:
    """The change in gamma that a unit step in each column of X amounts to, by least squares over a few rows."""

    def log_probs(X: jax.Array, gammas: jax.Array) -> jax.Array:
        trace = tracing.run(traced.function, rows.replace(X=X), 1, fixed={**values, "gamma": gammas})
        return jnp.sum(tracing.log_prob(trace["y"]))

    by_column, by_gamma = jax.grad(log_probs, (0, 1))(jnp.asarray(rows.X), jnp.full(rows.n_centers, gamma))
    return by_gamma @ by_column / (by_gamma @ by_gamma)


def few_rows(data: ModelData) -> ModelData:
    """Each as a centre of its own."""
    which = np.flatnonzero(data.trials > 0)
    few = jax.tree.map(lambda column: column[which[np.linspace(0, len(which) - 1, _ROWS).astype(int)]], data)
    return as_one_unit(few.replace(center=np.arange(_ROWS, dtype=np.int32), n_centers=_ROWS))


def seen(traced: TracedModel, data: ModelData, values: tracing.Sites) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """For values by site (draws, ...): the coefficients (draws, terms), and their Jacobian in each row site."""

    def kernel(own: tracing.Sites, gamma: jax.Array, rows: ModelData) -> tuple[jax.Array, tracing.Sites]:
        return slopes(traced, rows, own, gamma), jax.jacfwd(slopes, 2)(traced, rows, own, gamma)

    run = traced.once("seen", lambda: compiled(jax.vmap(kernel, (0, 0, None)), runs_often=False))
    own = {site: values[site] for site in traced.structure.row_sites}
    return run(own, np.sum(values["weights"] * values["means"], axis=-1), few_rows(data))
