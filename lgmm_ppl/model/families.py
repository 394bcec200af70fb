"""Outcome distributions and their links. To add one, see "Adding a family" in docs/architecture.md."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr

from lgmm_ppl.model.distributions import counts, survival

InverseLink = Callable[[jax.Array], jax.Array]  # linear predictor -> mean
Link = str | InverseLink


def _probit_log_odds(eta: jax.Array) -> jax.Array:
    log_tail = log_ndtr(-jnp.abs(eta))
    return jnp.where(eta < 0, 1, -1) * (log_tail - jnp.log1p(-jnp.exp(log_tail)))


def _cloglog_log_odds(eta: jax.Array) -> jax.Array:
    hazard = jnp.exp(jnp.clip(eta, -30, 30))
    return jnp.where(eta < -30, eta, hazard + jnp.log(-jnp.expm1(-hazard)))


def _bounded_exp(eta: jax.Array) -> jax.Array:
    return jnp.exp(jnp.clip(eta, -300, 300))


# Binary links give log-odds, not probabilities: a probability rounds to 1 long before the integral's range ends.
_LOG_ODDS = {"logit": lambda eta: eta, "probit": _probit_log_odds, "cloglog": _cloglog_log_odds}


def _clipped_logit(probability: jax.Array) -> jax.Array:
    probability = jnp.clip(
        probability, *((1e-100, 1 - 1e-15) if jnp.result_type(probability) == np.float64 else (1e-30, 1 - 1e-7))
    )
    return jnp.log(probability) - jnp.log1p(-probability)


class Tally(NamedTuple):
    """How outcomes add up to a centre's total. The defaults suit any outcome that is simply summed."""

    events: Callable[[np.ndarray], np.ndarray] = np.asarray  # what each row adds to the total
    moment: Callable[[dist.Distribution, jax.Array, str], jax.Array] | None = None  # of that, if not the outcome's own
    time_at_risk: Callable[[np.ndarray], np.ndarray] | None = None  # if there is one, rates are hazards
    # From (simulated outcomes, observed ones, random numbers) to what the study would have recorded
    recorded: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray] = lambda simulated, *_: simulated


@dataclass(frozen=True)
class Family:
    kind: Literal["binary", "count", "positive", "real", "survival"]  # which outcomes are accepted
    links: Mapping[str, InverseLink]  # the first is the default
    distribution: Callable[..., dist.Distribution]  # (mean, log-odds or log hazard ratio; dispersion; data)
    dispersion: str | None = None  # what the site `dispersion` means
    from_mean: InverseLink = lambda mean: mean  # what a user's link gives -> what `distribution` takes
    tally: Tally = Tally()

    def inverse_link(self, link: Link) -> InverseLink:
        return self.links[link] if isinstance(link, str) else lambda eta: self.from_mean(link(eta))


FAMILIES = {
    "bernoulli": Family(
        "binary", _LOG_ODDS, lambda logits, _, __: dist.Bernoulli(logits=logits), from_mean=_clipped_logit
    ),
    "binomial": Family(
        "binary", _LOG_ODDS, lambda logits, _, data: dist.Binomial(data.trials, logits=logits), from_mean=_clipped_logit
    ),
    "poisson": Family("count", {"log": _bounded_exp}, lambda mean, _, __: counts.Poisson(mean)),
    "negative_binomial": Family(
        "count",
        {"log": _bounded_exp},
        lambda mean, dispersion, _: counts.NegativeBinomial(mean, dispersion),
        "variance = mean + dispersion * mean^2",
    ),
    "gaussian": Family(
        "real",
        {"identity": lambda eta: eta, "log": _bounded_exp},
        lambda mean, dispersion, _: dist.Normal(mean, dispersion),
        "residual sd",
    ),
    "gamma": Family(
        "positive",
        {"log": _bounded_exp},
        lambda mean, dispersion, _: dist.Gamma(1 / dispersion, 1 / (dispersion * mean)),
        "variance = dispersion * mean^2",
    ),
    "survival": Family(
        "survival",
        {"log": lambda eta: eta},
        lambda log_ratio, _, data: survival.event_times(log_ratio, data),
        from_mean=jnp.log,
        tally=Tally(survival.events, survival.expected_events, np.abs, survival.censored),
    ),
}
KNOWN_ERRORS = Family("real", FAMILIES["gaussian"].links, lambda mean, _, data: dist.Normal(mean, data["known_se"]))
