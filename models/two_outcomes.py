"""Two outcomes that share a centre's effect: death, and the length of stay in the column "los".

Use it with lgmm.sample. Gamma is on the scale of the first outcome, and `loading` carries it over to the second.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))
    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))
    numpyro.sample("y", dist.Bernoulli(logits=data.X @ beta + data.offset + gamma[data.center]), obs=data.y)

    level = numpyro.sample("los_level", dist.Normal(2, 2))
    slopes = numpyro.sample("los_beta", dist.Normal(0, 1).expand([data.X.shape[1]]))
    loading = numpyro.sample("loading", dist.Normal(0, 1))
    # Without an effect of its own, the length of stay would decide gamma.
    own_sd = numpyro.sample("los_sd", dist.HalfNormal(1))
    with numpyro.plate("center", data.n_centers):
        own = numpyro.sample("los_effect", dist.Normal(0, own_sd))
    shared = loading * (gamma - weights @ means) + own
    spread = numpyro.sample("los_spread", dist.HalfNormal(2))
    numpyro.sample("los", dist.Normal(level + data.X @ slopes + shared[data.center], spread), obs=jnp.log(data.los))
