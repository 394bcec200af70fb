import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood.integral import integrate
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.order.nulls import hermite_scores
from lgmm_ppl.order.restriction import Restricted, Split, merge_mixture, split_mixture


@given(st.integers(0, 10**6), st.integers(0, 2))
def test_the_map_round_trips(seed, c):
    rng = np.random.default_rng(seed)
    mixture = Mixture(rng.dirichlet(np.ones(4)), rng.normal(0, 3, 4), rng.uniform(0.05, 3, 4))
    with jax.enable_x64(True):
        np.testing.assert_allclose(split_mixture(*merge_mixture(mixture, c)), mixture, atol=1e-9)


@pytest.mark.parametrize("split", [Split(0, 0.1), Split(1, 0.5)])
def test_lambda_zero_is_the_reduced_density(two, split):
    null = view_of(two).estimate.integral
    restricted, (weights, means, sds) = Restricted.of(null.parameterization.traced, 3), null.mixture
    own = {
        "beta": null.curves.theta,
        "_log_odds": np.log(weights[:1] / weights[1]),
        "_nu_mu": means,
        "_log_nu_sigma": np.log(sds**2),
    }
    full = integrate(
        null.curves, restricted, Hyperparameters(Penalty(0.0, np.ones(3)), None, split), restricted.position_with(own)
    )
    np.testing.assert_allclose(full.center_logliks, null.center_logliks, atol=1e-8)


@pytest.mark.parametrize("c", [0, 1])
def test_hermite_scores_are_derivatives_in_lambda(two, c):
    """In these coordinates, the mixed second derivative gives H3, and the second in lambda_sigma gives H4."""
    null, tau = view_of(two).estimate.integral, 0.3
    weights, means, sds = null.mixture
    ratios = null.masses / np.exp(null.density.log_density)

    def likelihood_ratio(lambda_mu, lambda_sigma):
        w, m, s = split_mixture(weights, means, sds**2, (lambda_mu, lambda_sigma), Split(c, tau))
        return ratios @ (jax.scipy.stats.norm.pdf(null.grid.nodes[:, None], m, s) @ w)

    def derivative(*arguments):
        function = likelihood_ratio
        for argument in arguments:
            function = jax.jacfwd(function, argument)
        return np.asarray(jax.jit(function)(jnp.zeros(()), jnp.zeros(())))

    third, fourth = hermite_scores(null)[:, c].T
    with jax.enable_x64(True):
        np.testing.assert_allclose(derivative(0, 0), 0, atol=1e-9)
        np.testing.assert_allclose(derivative(0, 1), 6 * tau * (1 - tau) * third, atol=1e-9)
        np.testing.assert_allclose(derivative(1, 1), 24 * tau * (1 - tau) * fourth, atol=1e-9)
