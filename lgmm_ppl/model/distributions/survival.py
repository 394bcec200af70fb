"""Right-censored times with a piecewise-constant baseline hazard.

An outcome is one number: the time of the event, or minus the time of censoring.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.priors import flat


class PiecewiseExponential(dist.Distribution):
    """The hazard is exp(log_ratio + log_baseline[k]) from starts[k] until the next start."""

    support = constraints.real

    def __init__(self, log_ratio: jax.Array, log_baseline: jax.Array, starts: list[jax.Array]) -> None:
        ends = [*starts[1:], jnp.asarray(jnp.inf)]
        self.log_ratio, self.intervals = log_ratio, list(zip(starts, ends, log_baseline, strict=True))
        super().__init__(batch_shape=jnp.shape(log_ratio))

    def cumulative_hazard(self, time: jax.Array) -> jax.Array:
        baseline = sum(jnp.exp(log) * (jnp.clip(time, start, end) - start) for start, end, log in self.intervals)
        return baseline * jnp.exp(jnp.clip(self.log_ratio, -300, 300))

    def log_prob(self, value: jax.Array) -> jax.Array:
        """log h(t) - H(t) for an event, and -H(t) for a censored time."""
        log_baseline = sum(log * ((value > start) & (value <= end)) for start, end, log in self.intervals)
        return log_baseline + (value > 0) * self.log_ratio - self.cumulative_hazard(jnp.abs(value))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Times of events. `censored` then cuts them short."""
        left = jax.random.exponential(key, sample_shape + self.batch_shape) * jnp.exp(-self.log_ratio)
        time = jnp.zeros(())
        for start, end, log in self.intervals:
            spent = jnp.clip(left * jnp.exp(-log), 0, end - start)
            left, time = left - spent * jnp.exp(log), time + spent
        return time


def event_times(log_ratio: jax.Array, data: ModelData) -> PiecewiseExponential:
    """The cuts are among the data's further columns. The first interval's hazard is part of gamma."""
    cuts = [jnp.asarray(data[name]) for name in sorted(data.columns) if name.startswith("cut")]
    later = numpyro.sample("baseline", flat(constraints.real, len(cuts))) if cuts else jnp.zeros(0)
    return PiecewiseExponential(log_ratio, jnp.append(0, later), [jnp.zeros(()), *cuts])


def events(y: np.ndarray) -> np.ndarray:
    return (y > 0).astype(float)


def expected_events(outcome: dist.Distribution, y: jax.Array, _moment: str) -> jax.Array:
    """In the time observed. As for a Poisson count, it is both the mean and the variance."""
    return outcome.cumulative_hazard(jnp.abs(y))


def censored(times: np.ndarray, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Simulated event times (..., rows), censored as the observed rows were or would have been.

    A censored row keeps its own censoring time. A row with an event draws one, later than its event, from the
    Kaplan-Meier estimate of the censoring distribution. That takes censoring to be the same for all kinds of rows.
    """
    ends, place = np.unique(np.abs(observed), return_inverse=True)
    leaving, lost = np.bincount(place), np.bincount(place, observed < 0)
    at_risk = len(observed) - np.cumsum(leaving) + lost  # at a tie, events come first
    followed = np.cumprod(np.append(1, 1 - lost / np.maximum(at_risk, 1)))  # P(C >= end), and last P(C > all ends)
    levels = followed[place] * rng.random(times.shape)
    drawn = ends[np.minimum(np.searchsorted(-followed[1:], -levels), len(ends) - 1)]
    limits = np.where(observed < 0, -observed, drawn)
    return np.where(times <= limits, times, -limits)
