"""Student-t components: a lone extreme centre can sit in a tail instead of founding a group.

The order test's asymptotic null does not hold for them, so the library uses the bootstrap.
"""

from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

DEGREES_OF_FREEDOM = 4


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))

    component = dist.StudentT(DEGREES_OF_FREEDOM, means, sds)  # sds are now scales
    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), component))

    eta = data.X @ beta + data.offset + gamma[data.center]
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y)
