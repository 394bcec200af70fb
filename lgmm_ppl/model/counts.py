"""NumPyro's distributions of counts, with their log-probabilities rearranged so that no large terms cancel.

The usual forms lose all their digits for counts near a billion, and as the negative binomial nears the Poisson.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln

_STIRLING_FROM = 50.0


class Poisson(dist.Poisson):
    def log_prob(self, value: jax.Array) -> jax.Array:
        count = jnp.maximum(value, 1)
        ratio, at_own_mean = self.rate / count, count * jnp.log(count) - count - gammaln(count + 1)
        return jnp.where(value > 0, count * (jnp.log(ratio) - (ratio - 1)) + at_own_mean, -self.rate)


class NegativeBinomial(dist.GammaPoisson):
    """With variance = mean + dispersion * mean^2."""

    pytree_data_fields = ("average", "size")

    def __init__(self, mean: jax.Array, dispersion: jax.Array) -> None:
        super().__init__(1 / dispersion, 1 / (dispersion * mean))
        self.average, self.size = mean, 1 / dispersion

    def log_prob(self, value: jax.Array) -> jax.Array:
        mean, size = self.average, self.size
        constant = _log_rising_ratio(size, value) - gammaln(value + 1)
        return constant + value * jnp.log(mean) - (value + size) * jnp.log1p(mean / size)


def _log_rising_ratio(size: jax.Array, count: jax.Array) -> jax.Array:
    """log(Gamma(size + count) / Gamma(size) / size^count), which tends to 0 as the size grows."""

    def stirling_error(x: jax.Array) -> jax.Array:
        return (1 / 12 - (1 / 360 - 1 / 1260 / x**2) / x**2) / x

    is_large = size > _STIRLING_FROM
    small, large = jnp.where(is_large, 1, size), jnp.where(is_large, size, _STIRLING_FROM)
    series = (count + large - 0.5) * jnp.log1p(count / large) - count
    return jnp.where(
        is_large,
        series + stirling_error(large + count) - stirling_error(large),
        gammaln(small + count) - gammaln(small) - count * jnp.log(small),
    )
