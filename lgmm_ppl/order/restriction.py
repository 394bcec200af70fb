"""Kasahara and Shimotsu's (nu, lambda) coordinates: one component split in two, with the split's share fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from lgmm_ppl.estimation.newton import Bounds
from lgmm_ppl.estimation.profile import SearchSpace
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.support.compilation import Array


class Split(NamedTuple):
    """Which component is split in two daughters, and how its weight is shared."""

    component: int  # c, from 0
    tau: float  # the first daughter's share


def parents(components: int, split: int) -> np.ndarray:
    """The reduced model's component that each of the full model's comes from."""
    index = np.arange(components)
    return index - (index > split)  # one less after the split. It is arithmetic, since JAX may be tracing `split`


def split_mixture(weights: Array, nu_mu: Array, nu_sigma: Array, lambdas: Array, split: Split) -> Mixture:
    """The (nu, lambda) map (section 4.2): from the reduced mixture's weights, means and variances to the full one.

    mu_c = nu_mu + (1 - tau) lambda_mu
    mu_c+1 = nu_mu - tau lambda_mu
    sigma_c^2 = nu_sigma + (1 - tau) (2 lambda_sigma - (1 + tau) / 3 lambda_mu^2)
    sigma_c+1^2 = nu_sigma - tau (2 lambda_sigma + (2 - tau) / 3 lambda_mu^2)
    """
    c, tau = split
    lambda_mu, lambda_sigma = lambdas
    index = np.arange(len(nu_mu) + 1)
    parent = parents(len(nu_mu) + 1, c)

    def daughters(first: Array | float, second: Array | float, others: float) -> jax.Array:
        return jnp.where(index == c, first, jnp.where(index == c + 1, second, others))

    variances = nu_sigma[parent] + daughters(
        (1 - tau) * (2 * lambda_sigma - (1 + tau) / 3 * lambda_mu**2),
        -tau * (2 * lambda_sigma + (2 - tau) / 3 * lambda_mu**2),
        0,
    )
    means = nu_mu[parent] + daughters(1 - tau, -tau, 0) * lambda_mu
    return Mixture(weights[parent] * daughters(tau, 1 - tau, 1), means, jnp.sqrt(variances))  # type: ignore[arg-type]


def merge_mixture(mixture: Mixture, c: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Split]:
    """The inverse of `split_mixture`. The nus are the mean and variance of components c and c + 1 together."""
    weights, means, sds = mixture
    parent = parents(len(mixture.means), c)
    totals = np.bincount(parent, weights)
    nu_mu = np.bincount(parent, weights * means) / totals
    nu_sigma = np.bincount(parent, weights * (sds**2 + (means - nu_mu[parent]) ** 2)) / totals
    tau = weights[c] / totals[c]
    lambda_mu = means[c] - means[c + 1]
    lambda_sigma = (sds[c] ** 2 - sds[c + 1] ** 2 - (2 * tau - 1) / 3 * lambda_mu**2) / 2
    return totals, nu_mu, nu_sigma, np.array([lambda_mu, lambda_sigma]), Split(int(c), float(tau))


class Restricted(Parameterization):
    """Positions in (nu, lambda). `components` counts the full model's, and `hyper.constants` is the `Split`."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        count = self.components - 1
        others = {name: shape for name, shape in super().shapes().items() if name not in Mixture._fields}
        own = {"_log_odds": (count - 1,), "_nu_mu": (count,), "_log_nu_sigma": (count,), "_lambdas": (2,)}
        return others | own

    def wrap(self, model: Model, free: tracing.Sites, hyper: Hyperparameters) -> Model:
        weights = jax.nn.softmax(jnp.append(free["_log_odds"], 0))
        nu_sigma = jnp.exp(free["_log_nu_sigma"])
        mixture = split_mixture(weights, free["_nu_mu"], nu_sigma, free["_lambdas"], hyper.constants)
        return handlers.substitute(model, data=mixture._asdict())

    def encode(self, mixture: Mixture, others: tracing.Sites, hyper: Hyperparameters) -> np.ndarray:
        weights, nu_mu, nu_sigma, lambdas, _ = merge_mixture(mixture, hyper.constants.component)
        own = {"_log_odds": np.log(weights[:-1] / weights[-1]), "_nu_mu": nu_mu, "_log_nu_sigma": np.log(nu_sigma)}
        return self.position_with({**others, **own, "_lambdas": lambdas})

    def has_mixture_prior(self, likelihood: Likelihood) -> bool:
        """Whether two unlike mixtures differ in prior density, the penalty aside."""
        priors = []
        for size, tau in ((0.1, 0.2), (0.3, 0.45)):
            own = {name: np.full(shape, size) for name, shape in self.layout.shapes.items() if name.startswith("_")}
            hyper = Hyperparameters.of(likelihood, Penalty(0.0, np.ones(self.components)), Split(0, tau))
            priors.append(self.evaluate(self.position_with(own), hyper).prior)
        return not abs(priors[0] - priors[1]) < 1e-12

    def search_space(self, split: Split, cuts: np.ndarray, scales: np.ndarray) -> SearchSpace:
        """N_C+1(c, tau) of section 4.2: each mean is held between the cuts around its parent. That is linear here."""
        layout = self.layout
        parent = parents(self.components, split.component)
        scale = np.ones(layout.size)
        unit = scales[split.component]
        scale[layout.slices["_nu_mu"]] = scales
        scale[layout.slices["_lambdas"]] = (2 * unit, unit**2)

        # means = to_means @ position
        c, tau = split
        [lambda_mu, _] = layout.positions("_lambdas")
        to_means = np.eye(layout.size)[layout.positions("_nu_mu")[parent]]
        to_means[c : c + 2, lambda_mu] = (1 - tau, -tau)

        # means <= upper cuts, and -means <= -lower cuts
        matrix = np.vstack([to_means, -to_means])
        limits = np.concatenate([cuts[1:][parent], -cuts[:-1][parent]])
        if self.traced.structure.ordered_means:  # mu_c < mu_c+1
            matrix = np.vstack([matrix, to_means[c] - to_means[c + 1]])
            limits = np.append(limits, -1e-3 * unit)

        after_theta = slice(self.theta_size, None)
        finite = np.isfinite(limits)
        if not finite.any():
            return SearchSpace(scale[after_theta])
        return SearchSpace(scale[after_theta], Bounds(matrix[finite, after_theta], limits[finite]))
