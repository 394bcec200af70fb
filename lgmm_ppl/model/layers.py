"""What lies between a centre's gamma and its rows: units, or periods. These statements are part of the model."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.model.data import LAG, ORIGIN, UNIT, ModelData
from lgmm_ppl.model.priors import flat
from lgmm_ppl.support.compilation import Array


def row_levels(gamma: jax.Array, data: ModelData) -> jax.Array:
    """Each row's gamma: its centre's, as it stood in the row's period, plus the effect of the row's unit."""
    level = _period_levels(gamma, data)[data[LAG], data.center] if LAG in data.columns else gamma[data.center]
    return level + _unit_effects(data)[data[UNIT]] if UNIT in data.columns else level


def _unit_effects(data: ModelData) -> jax.Array:
    """e_ij ~ Normal(0, unit_sd^2). With periods, a unit is one centre in one period."""
    unit_sd = numpyro.sample("unit_sd", flat(constraints.positive))
    with numpyro.plate("unit", data.n_units):
        return numpyro.sample("unit_effect", dist.Normal(0, unit_sd))


def _period_levels(gamma: jax.Array, data: ModelData) -> jax.Array:
    """By lag and centre: w_iT = gamma_i, and w_i,t-1 ~ Normal(persistence * w_it, drift_sd^2) around the origin."""
    drift_sd = numpyro.sample("drift_sd", flat(constraints.positive))
    persistence = numpyro.sample("persistence", flat(constraints.unit_interval))
    with numpyro.plate("center", data.n_centers, dim=-1), numpyro.plate("period", data.layer_sizes[1] - 1, dim=-2):
        drift = numpyro.sample("drift", dist.Normal(0, drift_sd))
    levels: list[Array] = [gamma]
    for step in drift:
        levels.append(regressed(levels[-1], persistence, data[ORIGIN][0]) + step)
    return jnp.stack(levels)


def regressed(level: Array, persistence: Array | float, origin: Array | float) -> Array:
    """The expected level one period earlier. The periods' fixed effects make up for any choice of origin."""
    return origin + persistence * (level - origin)
