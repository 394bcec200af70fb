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

_FARTHEST = 60.0  # in squared standard errors; a choice


class Steps(NamedTuple):
    """The arrays are 0 for the entries of theta that they do not apply to."""

    shares: np.ndarray  # (theta,): sd^2 / (sd^2 + noise) at the mode
    persistence: np.ndarray  # (theta,): at the mode
    information: np.ndarray  # (theta, theta): on those entries

    @classmethod
    def of(cls, likelihood: Likelihood, theta: np.ndarray, grad: np.ndarray, hessian: np.ndarray) -> "Steps | None":
        """The information on the log of an sd is 2 share^2 for each degree of freedom, which gives the share."""
        if not isinstance(likelihood, LayeredLikelihood):
            return None
        layout, freedom = likelihood.traced.row_layout, len(likelihood.owner) - likelihood.n_centers
        shares = np.sqrt(np.clip((2 * grad - np.diag(hessian)) / (2 * freedom), 1e-6, 1))
        is_sd = layout.join({"unit_sd": np.ones(()), "drift_sd": np.array(float(likelihood.lag.any()))})
        is_persistence = layout.join({"persistence": np.array(float(likelihood.lag.any()))})
        steps = cls(shares * is_sd, expit(theta) * is_persistence, hessian)
        own = np.outer(is_sd + is_persistence, is_sd + is_persistence)
        eigenvalues, axes = np.linalg.eigh((hessian - np.diag(grad * steps.curvatures)) * own)
        return steps._replace(information=(axes * np.abs(eigenvalues)) @ axes.T)

    def barrier(self, step: Array) -> Array:
        """It keeps the chains from where the likelihood is negligible, and where the expansion can rise again."""
        return jnp.maximum(step @ self.information @ step - _FARTHEST, 0) ** 2 / _FARTHEST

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
