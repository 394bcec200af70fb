"""The scale on which the curves are expanded in theta.

The likelihood levels off as the log of unit_sd or drift_sd falls, and as the logit of the persistence grows, so no
parabola fits it there. It is close to one in log(sd^2 + noise), and in the persistence itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from lgmm_ppl.likelihood.layers.likelihood import LayeredLikelihood
from lgmm_ppl.likelihood.rows import Likelihood
from lgmm_ppl.support.compilation import Array


class Steps(NamedTuple):
    """Both arrays are 0 for the entries of theta that they do not apply to."""

    shares: np.ndarray  # (theta,): sd^2 / (sd^2 + noise) at the mode
    persistence: np.ndarray  # (theta,): at the mode

    @classmethod
    def of(cls, likelihood: Likelihood, theta: np.ndarray, grad: np.ndarray, hessian: np.ndarray) -> "Steps | None":
        """The information on the log of an sd is 2 share^2 for each degree of freedom, which gives the share."""
        if not isinstance(likelihood, LayeredLikelihood):
            return None
        layout, freedom = likelihood.traced.row_layout, len(likelihood.owner) - likelihood.n_centers
        shares = np.sqrt(np.clip((2 * grad - np.diag(hessian)) / (2 * freedom), 1e-6, 1))
        is_sd = layout.join({"unit_sd": np.ones(()), "drift_sd": np.array(float(likelihood.lag.any()))})
        is_persistence = layout.join({"persistence": np.array(float(likelihood.lag.any()))})
        return cls(shares * is_sd, expit(theta) * is_persistence)

    def rescaled(self, step: Array) -> Array:
        """Equal to the step when that is small."""
        is_sd, is_persistence = self.shares > 0, self.persistence > 0
        growth = jnp.expm1(jnp.where(is_sd | is_persistence, step, 0))
        of_sd = jnp.log1p(self.shares * growth * (growth + 2)) / jnp.where(is_sd, 2 * self.shares, 1)
        return jnp.where(is_sd, of_sd, jnp.where(is_persistence, growth / (1 + self.persistence * growth), step))

    @property
    def curvatures(self) -> np.ndarray:
        """The second derivative of `rescaled` at 0."""
        return 2 * (1 - self.shares) * (self.shares > 0) + (1 - 2 * self.persistence) * (self.persistence > 0)
