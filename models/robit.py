"""A robit link: the cdf of Student's t with 4 degrees of freedom, which surprising outcomes move little."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def robit_log_odds(eta: Any) -> Any:
    """The t(4) cdf is (1 + s)^2 (2 - s) / 4 with s = eta / sqrt(4 + eta^2), and (1 + s) / (1 - s) has a stable log.

    Log-odds keep their digits far into the tails, where a probability would round to 1.
    """
    s = eta / jnp.sqrt(4 + eta**2)
    return 4 * jnp.arcsinh(eta / 2) + jnp.log((2 - s) / (2 + s))


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))

    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))

    eta = data.X @ beta + data.offset + gamma[data.center]
    numpyro.sample("y", dist.Bernoulli(logits=robit_log_odds(eta)), obs=data.y)
