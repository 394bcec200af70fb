"""Units whose effects have Student's tails, so that one exceptional surgeon moves a hospital's estimate little.

Fit it with a nested formula, such as "died ~ age + (1 | hospital/surgeon)". `unit_sd` is then the scale of that law.
"""

from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))
    unit_sd = numpyro.sample("unit_sd", dist.ImproperUniform(constraints.positive, (), ()))

    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))
    with numpyro.plate("unit", data.n_units):
        unit_effect = numpyro.sample("unit_effect", dist.StudentT(4.0, 0, unit_sd))

    eta = data.X @ beta + data.offset + gamma[data.center] + unit_effect[data.unit]
    numpyro.sample("y", dist.Binomial(data.trials, logits=eta), obs=data.y)
