"""The paper's model in full: a logistic GLMM whose centre effect is a Gaussian mixture. Copy it and edit.

lgmm analyze FILE --formula "..." --model models/paper.py:model --out DIR
"""

from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def model(data: Any, components: int) -> None:
    # Flat priors make the fit a penalized likelihood fit. The library adds the penalty, and proper priors for sampling.
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))

    # MixtureSameFamily sums out each centre's component label.
    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))

    eta = data.X @ beta + data.offset + gamma[data.center]
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y)
