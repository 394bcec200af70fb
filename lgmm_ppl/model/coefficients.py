"""The coefficients that the rows see. They are the site `beta`, unless a model rescales it, as in X @ (tau * beta)."""

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ModelData, as_one_unit
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import compiled

_ROWS = 24


def slopes(traced: TracedModel, rows: ModelData, values: tracing.Sites, gamma: jax.Array) -> jax.Array:
    """The change in gamma that a unit step in each column of X amounts to, by least squares over a few rows.

    Where the model has X b + gamma, row k has dl_k / dX_kj = b_j dl_k / dgamma. So
    b_j = sum_k (dl_k / dgamma) (dl_k / dX_kj) / sum_k (dl_k / dgamma)^2
    """

    def log_probs(X: jax.Array, gammas: jax.Array) -> jax.Array:
        trace = tracing.run(traced.function, rows.replace(X=X), 1, fixed={**values, "gamma": gammas})
        return jnp.sum(tracing.log_prob(trace["y"]))

    gammas = jnp.full(rows.n_centers, gamma)
    by_column, by_gamma = jax.grad(log_probs, argnums=(0, 1))(jnp.asarray(rows.X), gammas)
    return by_gamma @ by_column / (by_gamma @ by_gamma)


def few_rows(data: ModelData) -> ModelData:
    """Evenly spaced rows that have trials, each as a centre of its own."""
    with_trials = np.flatnonzero(data.trials > 0)
    chosen = with_trials[np.linspace(0, len(with_trials) - 1, _ROWS).astype(int)]
    few = jax.tree.map(lambda column: column[chosen], data)
    return as_one_unit(few.replace(center=np.arange(_ROWS, dtype=np.int32), n_centers=_ROWS))


def seen(traced: TracedModel, data: ModelData, values: tracing.Sites) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """For values by site (draws, ...): the coefficients (draws, terms), and their Jacobian in each row site."""

    def kernel(own: tracing.Sites, gamma: jax.Array, rows: ModelData) -> tuple[jax.Array, tracing.Sites]:
        coefficients = slopes(traced, rows, own, gamma)
        jacobian = jax.jacfwd(slopes, argnums=2)(traced, rows, own, gamma)
        return coefficients, jacobian

    run = traced.once("seen", lambda: compiled(jax.vmap(kernel, in_axes=(0, 0, None)), runs_often=False))
    own = {site: values[site] for site in traced.structure.row_sites}
    mean_gamma = np.sum(values["weights"] * values["means"], axis=-1)
    return run(own, mean_gamma, few_rows(data))
