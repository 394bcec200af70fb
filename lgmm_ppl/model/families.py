"""Outcome distributions and their links. To add one, see "Adding a family" in docs/architecture.md."""

import contextlib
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
    """log(Phi(eta) / (1 - Phi(eta))), from the smaller tail, which keeps its digits."""
    log_tail = log_ndtr(-jnp.abs(eta))
    return jnp.where(eta < 0, 1, -1) * (log_tail - jnp.log1p(-jnp.exp(log_tail)))


def _cloglog_log_odds(eta: jax.Array) -> jax.Array:
    """With p = 1 - exp(-h) and h = exp(eta), log(p / (1 - p)) = h + log(1 - exp(-h)). It tends to eta as h falls."""
    hazard = jnp.exp(jnp.clip(eta, -30, 30))
    return jnp.where(eta < -30, eta, hazard + jnp.log(-jnp.expm1(-hazard)))


def _bounded_exp(eta: jax.Array) -> jax.Array:
    return jnp.exp(jnp.clip(eta, -300, 300))


# Binary links give log-odds, not probabilities: a probability rounds to 1 long before the integral's range ends.
_LOG_ODDS = {"logit": lambda eta: eta, "probit": _probit_log_odds, "cloglog": _cloglog_log_odds}


def _clipped_logit(probability: jax.Array) -> jax.Array:
    if jnp.result_type(probability) == np.float64:
        probability = jnp.clip(probability, 1e-100, 1 - 1e-15)
    else:
        probability = jnp.clip(probability, 1e-30, 1 - 1e-7)
    return jnp.log(probability) - jnp.log1p(-probability)


def is_log_link(link: Link | None) -> bool:
    """By its name, or as a user's function."""
    if not callable(link):
        return link == "log"
    eta = np.array([-2.0, -0.5, 0.0], "float32")
    with contextlib.suppress(Exception):  # a faulty function is reported when the model is traced
        return bool(np.allclose(link(jnp.asarray(eta)), np.exp(eta)))
    return False


class Tally(NamedTuple):
    """How outcomes add up to a centre's total. The defaults suit any outcome that is simply summed."""

    events: Callable[[np.ndarray], np.ndarray] = np.asarray  # what each row adds to the total
    moment: Callable[[dist.Distribution, jax.Array, str], jax.Array] | None = None  # of that, if not the outcome's own
    time_at_risk: Callable[[np.ndarray], np.ndarray] | None = None  # if there is one, rates are hazards
    # From (simulated outcomes, observed ones, random numbers) to what the study would have recorded
    recorded: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray] = lambda simulated, *_: simulated


@dataclass(frozen=True)
class Family:
    """A distribution for the outcome, with the links that it takes."""

    kind: Literal["binary", "count", "positive", "real", "survival"]  # which outcomes are accepted
    links: Mapping[str, InverseLink]  # the first is the default
    distribution: Callable[..., dist.Distribution]  # (mean, log-odds or log hazard ratio; dispersion; data)
    dispersion: str | None = None  # what the site `dispersion` means
    from_mean: InverseLink = lambda mean: mean  # what a user's link gives -> what `distribution` takes
    tally: Tally = Tally()

    def inverse_link(self, link: Link) -> InverseLink:
        if isinstance(link, str):
            return self.links[link]
        return lambda eta: self.from_mean(link(eta))


FAMILIES = {
    "bernoulli": Family(
        kind="binary",
        links=_LOG_ODDS,
        distribution=lambda logits, dispersion, data: dist.Bernoulli(logits=logits),
        from_mean=_clipped_logit,
    ),
    "binomial": Family(
        kind="binary",
        links=_LOG_ODDS,
        distribution=lambda logits, dispersion, data: dist.Binomial(data.trials, logits=logits),
        from_mean=_clipped_logit,
    ),
    "poisson": Family(
        kind="count",
        links={"log": _bounded_exp},
        distribution=lambda mean, dispersion, data: counts.Poisson(mean),
    ),
    "negative_binomial": Family(
        kind="count",
        links={"log": _bounded_exp},
        distribution=lambda mean, dispersion, data: counts.NegativeBinomial(mean, dispersion),
        dispersion="variance = mean + dispersion * mean^2",
    ),
    "gaussian": Family(
        kind="real",
        links={"identity": lambda eta: eta, "log": _bounded_exp},
        distribution=lambda mean, dispersion, data: dist.Normal(mean, dispersion),
        dispersion="residual sd",
    ),
    "gamma": Family(
        kind="positive",
        links={"log": _bounded_exp},
        distribution=lambda mean, dispersion, data: dist.Gamma(1 / dispersion, 1 / (dispersion * mean)),
        dispersion="variance = dispersion * mean^2",
    ),
    "survival": Family(
        kind="survival",
        links={"log": lambda eta: eta},
        distribution=lambda log_ratio, dispersion, data: survival.event_times(log_ratio, data),
        from_mean=jnp.log,
        tally=Tally(
            events=survival.events, moment=survival.expected_events, time_at_risk=np.abs, recorded=survival.censored
        ),
    ),
}
# The Gaussian family where each row comes with its own standard error
KNOWN_ERRORS = Family(
    kind="real",
    links=FAMILIES["gaussian"].links,
    distribution=lambda mean, dispersion, data: dist.Normal(mean, data["known_se"]),
)
