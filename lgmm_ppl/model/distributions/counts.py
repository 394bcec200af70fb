"""NumPyro's distributions of counts, with their log-probabilities rearranged so that no large terms cancel.

The usual forms lose all their digits for counts near a billion, and as the negative binomial nears the Poisson. Each is
written here as its value where the mean equals the count, less half the deviance (Loader's saddle-point form).
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln

_STIRLING_FROM = 50.0  # above this, three terms of Stirling's series are used


class Poisson(dist.Poisson):
    """With variance = mean."""

    def log_prob(self, value: jax.Array) -> jax.Array:
        """With mean mu, and e for Stirling's error:

        log p(y) = y (log(mu / y) - (mu / y - 1)) - log(2 pi y) / 2 - e(y), and log p(0) = -mu
        """
        count = jnp.maximum(value, 1)
        ratio = self.rate / count
        at_own_mean = -jnp.log(2 * jnp.pi * count) / 2 - _stirling_error(count)
        half_deviance = -count * (jnp.log(ratio) - (ratio - 1))
        return jnp.where(value > 0, at_own_mean - half_deviance, -self.rate)


class NegativeBinomial(dist.GammaPoisson):
    """With variance = mean + dispersion * mean^2."""

    pytree_data_fields = ("average", "size")

    def __init__(self, mean: jax.Array, dispersion: jax.Array) -> None:
        super().__init__(1 / dispersion, 1 / (dispersion * mean))
        self.average = mean
        self.size = 1 / dispersion

    def log_prob(self, value: jax.Array) -> jax.Array:
        """With mean mu, size r = 1 / dispersion, and e for Stirling's error:

        log p(y) = r log((y + r) / (mu + r)) + y log(mu (y + r) / (y (mu + r)))
                   + e(y + r) - e(r) - e(y) - log(2 pi y (1 + y / r)) / 2

        At y = 0 only the first term remains.
        """
        mean = self.average
        size = self.size
        count = jnp.maximum(value, 1)
        errors = _stirling_error(count + size) - _stirling_error(size) - _stirling_error(count)
        at_own_mean = errors - jnp.log(2 * jnp.pi * count * (1 + count / size)) / 2
        failures = size * _log_ratio(value + size, mean + size, value - mean)
        successes = count * _log_ratio(mean * (count + size), count * (mean + size), size * (mean - count))
        return failures + jnp.where(value > 0, successes + at_own_mean, 0)


def _log_ratio(top: jax.Array, bottom: jax.Array, difference: jax.Array) -> jax.Array:
    """log(top / bottom), given top - bottom, with all its digits whether the ratio is near 0 or 1."""
    sign = jnp.where(difference < 0, -1, 1)
    smaller = jnp.where(difference < 0, top, bottom)
    return sign * jnp.log1p(sign * difference / smaller)


def _stirling_error(x: jax.Array) -> jax.Array:
    """log Gamma(x), less Stirling's approximation to it.

    e(x) = log Gamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2 = 1 / (12 x) - 1 / (360 x^3) + 1 / (1260 x^5) - ...
    """
    # Each form sees only values that suit it, so that the one not taken cannot spoil the gradient.
    is_large = x > _STIRLING_FROM
    small = jnp.where(is_large, 1, x)
    large = jnp.where(is_large, x, _STIRLING_FROM)
    exact = gammaln(small) - (small - 0.5) * jnp.log(small) + small - jnp.log(2 * jnp.pi) / 2
    series = (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    return jnp.where(is_large, series, exact)
