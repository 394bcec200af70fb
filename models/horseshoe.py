"""A regularized horseshoe prior on beta (Piironen and Vehtari, 2017), for many covariates of which few matter.

Use it with lgmm.sample. Each coefficient has a scale of its own, which a point estimate would send to 0.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

GLOBAL_SCALE, SLAB_SCALE = 0.1, 2.0  # in log-odds for one standard deviation of a covariate


def model(data: Any, components: int) -> None:
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))
    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))

    tau = numpyro.sample("tau", dist.HalfCauchy(GLOBAL_SCALE))
    local = numpyro.sample("local", dist.HalfCauchy(1.0).expand([data.X.shape[1]]))
    scales = SLAB_SCALE * tau * local / jnp.hypot(SLAB_SCALE, tau * local)
    beta = numpyro.sample("beta", dist.Normal(0, scales))

    eta = data.X @ beta + data.offset + gamma[data.center]
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y)
