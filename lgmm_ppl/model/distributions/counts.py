"""NumPyro's distributions of counts, with their log-probabilities rearranged so that no large terms cancel.

The usual forms lose all their digits for counts near a billion, and as the negative binomial nears the Poisson. Each is
written here as its value where the mean equals the count, less half the deviance (Loader's saddle-point form).
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln

_STIRLING_FROM = 50.0


class Poisson(dist.Poisson):
    def log_prob(self, value: jax.Array) -> jax.Array:
        count = jnp.maximum(value, 1)
        ratio, at_own_mean = self.rate / count, -jnp.log(2 * jnp.pi * count) / 2 - _stirling_error(count)
        return jnp.where(value > 0, count * (jnp.log(ratio) - (ratio - 1)) + at_own_mean, -self.rate)


class NegativeBinomial(dist.GammaPoisson):
    """With variance = mean + dispersion * mean^2."""

    pytree_data_fields = ("average", "size")

    def __init__(self, mean: jax.Array, dispersion: jax.Array) -> None:
        super().__init__(1 / dispersion, 1 / (dispersion * mean))
        self.average, self.size = mean, 1 / dispersion

    def log_prob(self, value: jax.Array) -> jax.Array:
        mean, size, count = self.average, self.size, jnp.maximum(value, 1)
        errors = _stirling_error(count + size) - _stirling_error(size) - _stirling_error(count)
        at_own_mean = errors - jnp.log(2 * jnp.pi * count * (1 + count / size)) / 2
        failures = size * _log_ratio(value + size, mean + size, value - mean)
        successes = count * _log_ratio(mean * (count + size), count * (mean + size), size * (mean - count))
        return failures + jnp.where(value > 0, successes + at_own_mean, 0)


def _log_ratio(top: jax.Array, bottom: jax.Array, difference: jax.Array) -> jax.Array:
    """log(top / bottom), given top - bottom, with all its digits whether the ratio is near 0 or 1."""
    sign = jnp.where(difference < 0, -1, 1)
    return sign * jnp.log1p(sign * difference / jnp.where(difference < 0, top, bottom))


def _stirling_error(x: jax.Array) -> jax.Array:
    """log Gamma(x), less Stirling's approximation to it."""
    is_large = x > _STIRLING_FROM
    small, large = jnp.where(is_large, 1, x), jnp.where(is_large, x, _STIRLING_FROM)
    exact = gammaln(small) - (small - 0.5) * jnp.log(small) + small - jnp.log(2 * jnp.pi) / 2
    return jnp.where(is_large, (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large, exact)
