"""Right-censored Weibull survival with a mixture frailty. exp(beta) and exp(gamma) are hazard ratios.

The outcome is the time observed: "time ~ age + (1 | center)". The column `followup` is the time at which each row is,
or would have been, censored, so a row is censored when time == followup. From a status column:

    df["followup"] = np.where(df["status"] == 1, end_of_study, df["time"])  # end_of_study: later than every event

The fit does not depend on the follow-up that is given for rows with an event; the bootstrap, which censors simulated
times, does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


class CensoredWeibull(dist.Distribution):
    """min(T, followup), where T has the cumulative hazard exp(log_rate) * t ** shape."""

    support = constraints.positive

    def __init__(self, log_rate: Any, shape: Any, followup: Any) -> None:
        self.log_rate, self.power, self.followup = log_rate, shape, followup
        super().__init__(batch_shape=jnp.shape(log_rate))

    def log_prob(self, time: Any) -> Any:
        log_cumulative = self.log_rate + self.power * jnp.log(time)
        log_hazard = log_cumulative + jnp.log(self.power / time)
        return jnp.where(time < self.followup, log_hazard, 0) - jnp.exp(log_cumulative)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """Simulation and the bootstrap draw from here, so it must censor just as log_prob assumes."""
        cumulative = jax.random.exponential(key, sample_shape + self.batch_shape)
        return jnp.minimum(jnp.exp((jnp.log(cumulative) - self.log_rate) / self.power), self.followup)


def model(data: Any, components: int) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (data.X.shape[1],)))
    weights = numpyro.sample("weights", dist.ImproperUniform(constraints.simplex, (), (components,)))
    means = numpyro.sample("means", dist.ImproperUniform(constraints.real, (), (components,)))
    sds = numpyro.sample("sds", dist.ImproperUniform(constraints.positive, (), (components,)))
    shape = numpyro.sample("shape", dist.ImproperUniform(constraints.positive, (), ()))  # estimated like the rest

    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)))

    eta = data.X @ beta + data.offset + gamma[data.center]
    numpyro.sample("y", CensoredWeibull(eta, shape, data.followup), obs=data.y)
