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
        self.log_ratio = log_ratio
        self.intervals = list(zip(starts, ends, log_baseline, strict=True))
        super().__init__(batch_shape=jnp.shape(log_ratio))

    def cumulative_hazard(self, time: jax.Array) -> jax.Array:
        """H(t) = exp(log_ratio) sum_k exp(log_baseline_k) (the time spent in interval k by t)"""
        baseline = sum(
            jnp.exp(log_hazard) * (jnp.clip(time, start, end) - start) for start, end, log_hazard in self.intervals
        )
        return baseline * jnp.exp(jnp.clip(self.log_ratio, -300, 300))

    def log_prob(self, value: jax.Array) -> jax.Array:
        """log h(t) - H(t) for an event, and -H(t) for a censored time."""
        # A censored time is negative, so it lies in no interval.
        log_baseline = sum(log_hazard * ((value > start) & (value <= end)) for start, end, log_hazard in self.intervals)
        is_event = value > 0
        return log_baseline + is_event * self.log_ratio - self.cumulative_hazard(jnp.abs(value))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Times of events, which solve H(t) = a standard exponential draw. `censored` then cuts them short."""
        hazard_left = jax.random.exponential(key, sample_shape + self.batch_shape) * jnp.exp(-self.log_ratio)
        time = jnp.zeros(())
        for start, end, log_hazard in self.intervals:
            spent = jnp.clip(hazard_left * jnp.exp(-log_hazard), 0, end - start)
            hazard_left = hazard_left - spent * jnp.exp(log_hazard)
            time = time + spent
        return time


def event_times(log_ratio: jax.Array, data: ModelData) -> PiecewiseExponential:
    """The cuts are among the data's further columns. The first interval's hazard is part of gamma."""
    cuts = [jnp.asarray(data[name]) for name in sorted(data.columns) if name.startswith("cut")]
    later = jnp.zeros(0)  # the log hazards of the later intervals, relative to the first
    if cuts:
        later = numpyro.sample("baseline", flat(constraints.real, len(cuts)))
    return PiecewiseExponential(log_ratio, log_baseline=jnp.append(0, later), starts=[jnp.zeros(()), *cuts])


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
    leaving = np.bincount(place)
    lost = np.bincount(place, observed < 0)
    at_risk = len(observed) - np.cumsum(leaving) + lost  # at a tie, events come first
    followed = np.cumprod(np.append(1, 1 - lost / np.maximum(at_risk, 1)))  # P(C >= end), and last P(C > all ends)

    # Invert that survival curve at a uniform draw below its value at the row's own time.
    levels = followed[place] * rng.random(times.shape)
    drawn_place = np.searchsorted(-followed[1:], -levels)
    drawn = ends[np.minimum(drawn_place, len(ends) - 1)]
    limits = np.where(observed < 0, -observed, drawn)
    return np.where(times <= limits, times, -limits)
