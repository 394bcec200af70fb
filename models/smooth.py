"""A penalized smooth of the column "age": a straight line, plus bends whose size is estimated.

Use it with lgmm.sample, and keep age in the formula for the straight part.
"""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

KNOTS = 10


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))
    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))

    x = (data.age - data.age.min()) / jnp.ptp(data.age)
    basis = jnp.maximum(x[:, None] - jnp.linspace(0, 1, KNOTS + 2)[1:-1], 0)
    line = jnp.stack([jnp.ones_like(x), x], axis=1)
    basis -= line @ jnp.linalg.solve(line.T @ line, line.T @ basis)  # so that it leaves the level and slope alone
    bend_sd = numpyro.sample("bend_sd", dist.HalfNormal(5.0))
    bends = numpyro.sample("bends", dist.Normal(0, bend_sd).expand([KNOTS]))

    eta = data.X @ beta + basis @ bends + data.offset + gamma[data.center]
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y)
