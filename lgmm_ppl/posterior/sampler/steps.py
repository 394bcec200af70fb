"""How unit_sd, drift_sd and the persistence enter the sampler's expansion of the curves.

The likelihood levels off as the log of an sd falls, and as the logit of the persistence grows, so no parabola in theta
fits it there. A curve is therefore expanded in 1 / (sd^2 + noise), in which a Gaussian curve is linear, and in the
persistence itself. Each is scaled to equal the step in theta when that is small.

The log-likelihood also gets a correction that depends on these entries alone. It is a parabola in log(sd^2 + noise)
and the persistence, plus a polynomial that `calibration.py` fits.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.layers.likelihood import LayeredLikelihood
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.support.compilation import Array

_SD, _PERSISTENCE = 2.0, 1.0
_FARTHEST = 3.0  # in standard errors. A curve's shape stops changing about there; a choice
_DEGREE = 4


class Steps(NamedTuple):
    """The map is expit(rate * theta + constant). Arrays run over the whole position."""

    mode: np.ndarray
    rates: np.ndarray  # 0 for the entries that are not rescaled
    levels: np.ndarray  # that map's value at the mode: sd^2 / (sd^2 + noise), or the persistence
    grad: np.ndarray  # with `information`, of the log-likelihood in log(sd^2 + noise) and the persistence
    information: np.ndarray
    factors: np.ndarray  # (terms, degree): the entries whose steps each term multiplies; -1 stands for none
    coefficients: np.ndarray  # (terms,), of the correction's polynomial

    @classmethod
    def of(cls, mode: Mode) -> "Steps | None":
        at, likelihood = mode.integral, mode.integral.curves.likelihood
        if not isinstance(likelihood, LayeredLikelihood):
            return None
        sites = dict.fromkeys(likelihood.traced.within_sds, np.array(_SD))
        if "persistence" in likelihood.traced.structure.layer_sites:
            sites["persistence"] = np.array(_PERSISTENCE)
        rates = at.parameterization.layout.join(sites)
        grad = derivatives.center_scores(at).sum(axis=0) * (rates > 0)
        hessian = (mode.hessian - at.density.prior_hessian) * np.outer(rates > 0, rates > 0)
        # The information on the log of an sd is 2 level^2 for each degree of freedom, which gives its level.
        freedom = len(likelihood.owner) - likelihood.n_centers
        shares = np.sqrt(np.clip((2 * grad - np.diag(hessian)) / (2 * freedom), 1e-6, 1))
        levels = np.where(rates == _PERSISTENCE, expit(at.position), shares)
        bends = np.where(rates == _SD, 2 * (1 - levels), 1 - 2 * levels)  # the second derivative of that scale
        eigenvalues, axes = np.linalg.eigh(np.diag(grad * bends) - hessian)
        information = (axes * np.abs(eigenvalues)) @ axes.T
        factors = np.array(list(itertools.combinations_with_replacement([-1, *np.flatnonzero(rates)], _DEGREE)))
        return cls(at.position, rates, levels, grad, information, factors, np.zeros(len(factors)))

    def for_curves(self, position: Array) -> Array:
        step = self._logistic(position)
        return step / jnp.sqrt(1 + jnp.diag(self.information) * (step / _FARTHEST) ** 2)

    def _logistic(self, position: Array) -> Array:
        step, growth = position - self.mode, jnp.expm1(self.rates * (position - self.mode))
        return jnp.where(self.rates > 0, growth / (1 + self.levels * growth) / jnp.maximum(self.rates, 1), step)

    def terms(self, position: Array) -> Array:
        """Of the polynomial. They are bounded, or it would make false modes far from where it was fitted."""
        return jnp.append(self.for_curves(position), 1)[self.factors].prod(axis=1)

    def correction(self, position: Array) -> Array:
        of_sd = jnp.log1p(self.levels * jnp.expm1(self.rates * (position - self.mode))) / (2 * self.levels)
        step = jnp.where(self.rates == _SD, of_sd, self._logistic(position))
        return self.grad @ step - step @ self.information @ step / 2 + self.terms(position) @ self.coefficients
