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
    """Masks and arrays run over theta."""

    sds: dict[str, int]  # each site's entry. These may be 0
    persistence: int | None  # its entry. It may be 0 or 1
    size: int

    @classmethod
    def of(cls, entries: dict[str, int], size: int, layer_sites: tuple[str, ...], is_gaussian: bool) -> "Ranges":
        """In a Gaussian model of periods with no unit effect, the dispersion takes the place of unit_sd."""
        sds: list[str] = [name for name in ("unit_sd", "drift_sd") if name in layer_sites]
        if sds == ["drift_sd"] and is_gaussian and "dispersion" in entries:
            sds.append("dispersion")
        return cls(
            {name: entries[name] for name in sds},
            entries["persistence"] if "persistence" in layer_sites else None,
            size,
        )

    @property
    def is_sd(self) -> np.ndarray:
        return np.isin(np.arange(self.size), list(self.sds.values()))

    @property
    def is_persistence(self) -> np.ndarray:
        return np.arange(self.size) == self.persistence

    def floors(self, theta: np.ndarray) -> np.ndarray:
        floors = np.full(self.size, -np.inf)
        if "dispersion" in self.sds:
            floors[self.sds["dispersion"]] = theta[self.sds["drift_sd"]] + np.log(LEAST_NOISE)
        return floors

    def bends(self, theta: np.ndarray) -> np.ndarray:
        """Newton's steps are taken in exp(bend * theta): in an sd itself, and in about the root of 1 - persistence.

        The likelihood is a parabola around 0 in those. An estimate on the boundary is then reached in a few steps,
        where steps in theta would creep towards infinity. The bend is 0 for the other entries.
        """
        return self.is_sd - self.is_persistence * np.copysign(0.5, theta)

    def stepped(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where such a step leads."""
        bends = self.bends(theta)
        factors = np.maximum(np.abs(1 + bends * step), _LEAST_FACTOR)
        found = theta + np.where(bends, np.log(factors) / np.where(bends, bends, 1), step)
        return np.maximum(found, np.minimum(self.floors(theta), theta))

    def inside(self, theta: np.ndarray, least_sds: dict[str, float], farthest: float = _FARTHEST_LOGIT) -> np.ndarray:
        """Moved off the boundary."""
        found = np.where(self.is_persistence, theta.clip(-farthest, farthest), theta)
        for site, least in least_sds.items():
            found[self.sds[site]] = max(found[self.sds[site]], np.log(least))
        return found

    def change(self, theta: Array, start: Array) -> Array:
        """Theta less `start`, but in a variance and in the persistence themselves, in which effects are about linear.

        Each is scaled to equal the change in theta when that is small.
        """
        if not self.sds:
            return theta - start
        rates, levels = np.where(self.is_sd, 2, 1), jnp.where(self.is_sd, _LEVELLING, expit(start))
        is_bounded = self.is_sd | self.is_persistence
        growth = jnp.expm1(jnp.minimum(rates * (theta - start) * is_bounded, 100))
        return jnp.where(is_bounded, growth / (1 + levels * growth) / rates, theta - start)

    def change_bends(self, start: np.ndarray) -> np.ndarray:
        """The second derivative of `change` at its start."""
        return 2 * (1 - 2 * _LEVELLING) * self.is_sd - np.tanh(start / 2) * self.is_persistence
