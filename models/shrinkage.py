"""A shrinkage prior on beta: small coefficients are pulled towards 0, and the heavy tails leave large ones alone."""

from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

SCALE = 0.2  # in log-odds for one standard deviation of a covariate: the model sees standardized columns


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.StudentT(3, 0, SCALE).expand([data.X.shape[1]]))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))

    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))

    eta = data.X @ beta + data.offset + gamma[data.center]
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y)
