"""The scale on which the curves are expanded in theta.

The likelihood levels off as the log of unit_sd or drift_sd falls, and as the logit of the persistence grows, so no
parabola fits it there. The expansion is instead in 1 / (sd^2 + noise), in which a Gaussian curve is linear, and in the
persistence itself. Both are logistic functions of theta, so a step is bounded and cannot turn a curve upside down.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from lgmm_ppl.likelihood.layers.likelihood import LayeredLikelihood
from lgmm_ppl.likelihood.rows import Likelihood
from lgmm_ppl.support.compilation import Array

_RATES = {"unit_sd": 2.0, "drift_sd": 2.0, "persistence": 1.0}


class Steps(NamedTuple):
    """Each entry of theta is expanded in expit(rate * theta + constant). The rate is 0 for the other entries."""

    rates: np.ndarray  # (theta,)
    levels: np.ndarray  # that function's value at the mode: sd^2 / (sd^2 + noise), or the persistence

    @classmethod
    def of(cls, likelihood: Likelihood, theta: np.ndarray, grad: np.ndarray, hessian: np.ndarray) -> "Steps | None":
        """The information on the log of an sd is 2 level^2 for each degree of freedom, which gives its level."""
        if not isinstance(likelihood, LayeredLikelihood):
            return None
        traced, freedom = likelihood.traced, len(likelihood.owner) - likelihood.n_centers
        rates = traced.row_layout.join({site: np.array(_RATES.get(site, 0)) for site in traced.structure.layer_sites})
        shares = np.sqrt(np.clip((2 * grad - np.diag(hessian)) / (2 * freedom), 1e-6, 1))
        return cls(rates, np.where(rates == _RATES["persistence"], expit(theta), shares))

    def rescaled(self, step: Array) -> Array:
        """Equal to the step when that is small."""
        growth = jnp.expm1(self.rates * step)
        return jnp.where(self.rates > 0, growth / (1 + self.levels * growth) / jnp.maximum(self.rates, 1), step)

    @property
    def curvatures(self) -> np.ndarray:
        """The second derivative of `rescaled` at 0."""
        return self.rates * (1 - 2 * self.levels)
