"""The coordinates that the sampler moves in.

Where components overlap, the data fix the mixture's overall mean and variance far better than any one component. In
the model's own coordinates that is a thin, curved ridge, on which NUTS diverges. Moment coordinates straighten it:

mean       m = sum_c pi_c mu_c, in place of the last component's mean
log sd     log(sum_c pi_c ((mu_c - m)^2 + sigma_c^2)) / 2, in place of the last component's log sd
contrasts  (mu_c - mu_C) / s and log(sigma_c / sigma_C) for the other components, where log s = sum_c pi_c log sigma_c

The weights keep their own coordinates. Each contrast is divided by its rough standard error, which depends on the
weights, so that one step size suits every weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints

from lgmm_ppl.model.traced import Layout
from lgmm_ppl.support.compilation import Array

_PRIOR_CENTERS = 30  # the priors say about as much of a contrast as so many centres would. A choice


class Frame(NamedTuple):
    """Coordinates z in which Laplace's approximation at a mode is a standard normal."""

    origin: np.ndarray  # the mode's position
    root: np.ndarray  # root @ root.T is its covariance
    by_moments: bool  # only for two components, and only if no prior bounds or orders their means or sds
    centers: int  # their number


def position_at(layout: Layout, frame: Frame, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The position, and the log of the map's Jacobian up to a constant."""
    step = frame.root @ z
    if layout.shapes["means"] == (1,):
        return frame.origin + step, jnp.zeros(())

    # The same step to first order, but straight in the moments
    origin = jnp.asarray(frame.origin)
    moments, change = jax.jvp(lambda at: _to_moments(layout, at, frame.centers), (origin,), (step,))
    position, log_volume = _from_moments(layout, moments + change, frame.centers)

    position = jnp.where(frame.by_moments, position, frame.origin + step)
    return position, jnp.where(frame.by_moments, log_volume, 0)


def _to_moments(layout: Layout, position: jax.Array, centers: int) -> jax.Array:
    weights, means, log_sds = _parts(layout, position)
    mean, log_sd = _mean_and_log_sd(weights, means, log_sds)
    precisions = _precisions(weights, centers)
    contrasts = (means[:-1] - means[-1]) / jnp.exp(weights @ log_sds)
    log_ratios = log_sds[:-1] - log_sds[-1]
    locations = jnp.append(contrasts * precisions, mean)
    scales = jnp.append(log_ratios * precisions, log_sd)
    return _with(layout, position, locations, scales)


def _from_moments(layout: Layout, moments: jax.Array, centers: int) -> tuple[jax.Array, jax.Array]:
    """The inverse of `_to_moments`, and the log of its Jacobian up to a constant."""
    weights, locations, scales = _parts(layout, moments)
    mean = locations[-1]
    log_sd = scales[-1]
    precisions = _precisions(weights, centers)

    def centred(scaled: jax.Array) -> jax.Array:
        """From the scaled differences with the last component to deviations from the weighted mean."""
        differences = jnp.append(scaled[:-1] / precisions, 0)
        return differences - weights @ differences

    contrasts = centred(locations)  # (mu_c - m) / s
    log_ratios = centred(scales)  # log(sigma_c / s)
    _, log_sd_over_s = _mean_and_log_sd(weights, contrasts, log_ratios)
    log_s = log_sd - log_sd_over_s
    position = _with(layout, moments, means=mean + jnp.exp(log_s) * contrasts, sds=log_s + log_ratios)
    return position, jnp.sum(log_s - 2 * jnp.log(precisions))


def _precisions(weights: jax.Array, centers: int) -> jax.Array:
    """One over each contrast's standard error, up to a constant: that of a two-sample comparison, with a floor."""
    return jnp.sqrt(weights[:-1] * weights[-1] / (weights[:-1] + weights[-1]) + _PRIOR_CENTERS / centers)


def _mean_and_log_sd(weights: Array, means: jax.Array, log_sds: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = means @ weights
    variance = ((means - mean) ** 2 + jnp.exp(2 * log_sds)) @ weights
    return mean, jnp.log(variance) / 2


def _parts(layout: Layout, vector: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The weights, and what the vector holds in the places of the means and the sds."""
    weights = biject_to(constraints.simplex)(vector[layout.slices["weights"]])
    return weights, vector[layout.slices["means"]], vector[layout.slices["sds"]]


def _with(layout: Layout, vector: jax.Array, means: jax.Array, sds: jax.Array) -> jax.Array:
    return vector.at[layout.slices["means"]].set(means).at[layout.slices["sds"]].set(sds)
