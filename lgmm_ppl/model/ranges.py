"""The parameters whose estimate may lie at an end of its range: the sds within centres, and the persistence.

Theta holds the log of an sd and the logit of the persistence, which run off to infinity there.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit

from lgmm_ppl.support.compilation import Array

# These are choices.
LEAST_NOISE = 1e-3  # a dispersion that tends to 0 is held at this share of drift_sd, or rounding would prevail
_LEAST_FACTOR = 0.03  # of an sd in one step, which lets it come back from an overshoot
_FARTHEST_LOGIT = 4.0
_LEVELLING = 0.15  # a variance counts in full until it has grown by about the inverse of this


@dataclass(frozen=True, eq=False)
class Ranges:
    """Which entries of theta have such a range, and how to move in them. Masks and arrays run over theta."""

    sds: dict[str, int]  # each site's entry. These may be 0
    persistence: int | None  # its entry. It may be 0 or 1
    size: int  # of theta

    @classmethod
    def of(cls, entries: dict[str, int], size: int, layer_sites: tuple[str, ...], is_gaussian: bool) -> "Ranges":
        """In a Gaussian model of periods with no unit effect, the dispersion takes the place of unit_sd."""
        sds: list[str] = [name for name in ("unit_sd", "drift_sd") if name in layer_sites]
        if sds == ["drift_sd"] and is_gaussian and "dispersion" in entries:
            sds.append("dispersion")
        persistence = entries["persistence"] if "persistence" in layer_sites else None
        return cls(sds={name: entries[name] for name in sds}, persistence=persistence, size=size)

    @property
    def is_sd(self) -> np.ndarray:
        return np.isin(np.arange(self.size), list(self.sds.values()))

    @property
    def is_persistence(self) -> np.ndarray:
        return np.arange(self.size) == self.persistence

    def floors(self, theta: np.ndarray) -> np.ndarray:
        """The least value of each entry. Only a dispersion that stands for unit_sd has one."""
        floors = np.full(self.size, -np.inf)
        if "dispersion" in self.sds:
            floors[self.sds["dispersion"]] = theta[self.sds["drift_sd"]] + np.log(LEAST_NOISE)
        return floors

    def bends(self, theta: np.ndarray) -> np.ndarray:
        """Newton's steps are taken in exp(bend * theta): in an sd itself, and in about the root of 1 - persistence.

        The likelihood is a parabola around 0 in those. An estimate on the boundary is then reached in a few steps,
        where steps in theta would creep towards infinity. The bend is 0 for the other entries.
        """
        of_persistence = np.where(self.is_persistence, -np.copysign(0.5, theta), 0.0)
        return np.where(self.is_sd, 1.0, of_persistence)

    def stepped(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where such a step leads: theta + log|1 + bend step| / bend, which is theta + step where the bend is 0."""
        bends = self.bends(theta)
        factors = np.maximum(np.abs(1 + bends * step), _LEAST_FACTOR)
        is_bent = bends != 0
        bent_step = np.log(factors) / np.where(is_bent, bends, 1)
        found = theta + np.where(is_bent, bent_step, step)
        lowest = np.minimum(self.floors(theta), theta)  # an entry that is under its floor already need not rise
        return np.maximum(found, lowest)

    def inside(self, theta: np.ndarray, least_sds: dict[str, float], farthest: float = _FARTHEST_LOGIT) -> np.ndarray:
        """Moved off the boundary."""
        found = np.where(self.is_persistence, theta.clip(-farthest, farthest), theta)
        for site, least in least_sds.items():
            found[self.sds[site]] = max(found[self.sds[site]], np.log(least))
        return found

    def change(self, theta: Array, start: Array) -> Array:
        """Theta less `start`, but in a variance and in the persistence themselves, in which effects are about linear.

        Each is scaled to equal the change in theta when that is small:

        change = growth / (1 + level growth) / rate, where growth = exp(rate (theta - start)) - 1

        For an sd the rate is 2, so growth is the variance's relative change. For the persistence p the rate is 1 and
        the level is p at the start, p_0, so the change is (p - p_0) / (p_0 (1 - p_0)).
        """
        if not self.sds:
            return theta - start
        rates = np.where(self.is_sd, 2, 1)
        levels = jnp.where(self.is_sd, _LEVELLING, expit(start))
        is_bounded = self.is_sd | self.is_persistence
        exponents = jnp.where(is_bounded, rates * (theta - start), 0)
        growth = jnp.expm1(jnp.minimum(exponents, 100))
        return jnp.where(is_bounded, growth / (1 + levels * growth) / rates, theta - start)

    def change_bends(self, start: np.ndarray) -> np.ndarray:
        """The second derivative of `change` at its start: rate (1 - 2 level)."""
        of_persistence = np.where(self.is_persistence, -np.tanh(start / 2), 0.0)
        return np.where(self.is_sd, 2 * (1 - 2 * _LEVELLING), of_persistence)
