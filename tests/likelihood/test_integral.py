import numpy as np
import pytest
from oracle import bernoulli, brute_force
from scipy import special, stats

from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.curves import Curves
from lgmm_ppl.likelihood.integral import integrate
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.likelihood.rows import RowLikelihood
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.penalty import Penalty
from lgmm_ppl.model.spec import ModelOptions
from lgmm_ppl.model.traced import traced_model

BETA = np.array([0.8, -0.5])


def integral_at(family, X, y, center, mixture, df=None):
    traced = traced_model(ModelOptions(family, component_df=df).spec(), 2, ())
    data = ModelData(X, y, center, 0 * y, 1 + 0 * y, {}, center.max() + 1)
    parameterization, hyper = Parameterization.of(traced, 2), Hyperparameters(Penalty(0.3, np.ones(2)))
    position = parameterization.encode(Mixture(*np.array(mixture, float)), {"beta": BETA}, hyper)
    return integrate(Curves(RowLikelihood(traced, data), BETA), parameterization, hyper, position)


@pytest.fixture(scope="module")
def extremes():
    """Centres of 1 to 50,000 rows, with no events, only events, and a mix."""
    rng = np.random.default_rng(0)
    sizes, gammas = [1, 1, 2, 7, 300, 300, 40, 5000, 50_000], np.array([-50, 50, 0, -50, -50, 50, 1.5, -3, -0.99])
    center = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.standard_normal((len(center), 2))
    return X, (rng.random(len(center)) < special.expit(X @ BETA + gammas[center])).astype(float), center


def assert_exact(integral, X, y, center, mixture, *oracle):
    loglik, gammas, memberships = brute_force(y, X @ BETA, center, mixture, *oracle)
    assert not integral.missing_breaks
    assert abs(integral.loglik - loglik) < 1e-4
    np.testing.assert_allclose(integral.gamma, gammas, rtol=0, atol=1e-5)
    np.testing.assert_allclose(integral.memberships, memberships, rtol=0, atol=1e-5)


@pytest.mark.parametrize("sds", [(0.01, 8), (8, 0.01), (0.01, 0.01), (8, 8), (0.3, 1)])
@pytest.mark.slow
def test_contract_at_its_extremes(extremes, sds):
    mixture = ((0.7, 0.3), (-1, 0.5), sds)
    assert_exact(integral_at("bernoulli", *extremes, mixture), *extremes, mixture)


def test_contract_with_heavy_tails(extremes):
    mixture = ((0.7, 0.3), (-1, 0.5), (0.05, 8))
    assert_exact(integral_at("bernoulli", *extremes, mixture, df=4), *extremes, mixture, bernoulli, stats.t(4))


def test_contract_where_curves_plunge():
    """A Poisson curve falls like -exp(gamma), by 1e20 within a wide component's range."""
    rng, center = np.random.default_rng(1), np.repeat(np.arange(5), [1, 30, 30, 1, 1000])
    X = rng.standard_normal((len(center), 2))
    y = rng.poisson(np.exp(X @ BETA + np.array([-30, -30, 0, 9, 3])[center])).astype(float)
    mixture = ((0.5, 0.5), (0, 1), (0.01, 8))
    assert_exact(
        integral_at("poisson", X, y, center, mixture),
        X,
        y,
        center,
        mixture,
        lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
    )


def test_gradient_and_hessian_match_finite_differences(two):
    at = view_of(two).estimate.integral
    at = at.moved(at.position + 0.1)
    steps = 1e-4 * np.eye(len(at.position))
    sides = [(at.moved(at.position + step), at.moved(at.position - step)) for step in steps]
    np.testing.assert_allclose(
        derivatives.gradient(at), [(up.value - down.value) / 2e-4 for up, down in sides], atol=2e-3
    )
    hessians = [(derivatives.gradient(up) - derivatives.gradient(down)) / 2e-4 for up, down in sides]
    np.testing.assert_allclose(derivatives.hessian(at), hessians, atol=2e-3)
    np.testing.assert_allclose(at.curve_hessians.sum(axis=0), derivatives.row_hessian(at))


def test_penalty_is_chen_and_lis(extremes):
    variances = np.array([0.3, 2.0]) ** 2
    integral = integral_at("bernoulli", *(part[:400] for part in extremes), ((0.7, 0.3), (-1, 0.5), np.sqrt(variances)))
    assert integral.value - integral.loglik == pytest.approx(-0.3 * (1 / variances + np.log(variances) - 1).sum())


@pytest.mark.parametrize("largest", [1, 4, 400])
def test_the_curves_gradients_are_the_logistic_scores_for_centres_of_any_size(largest):
    rng = np.random.default_rng(largest)
    center = np.repeat(np.arange(9000), rng.integers(1, largest + 1, 9000))[:9000]  # three chunks
    X, y = rng.standard_normal((9000, 2)), rng.integers(0, 2, 9000).astype(float)
    traced, nodes = traced_model(ModelOptions().spec(), 2, ()), np.linspace(-3, 3, 16)
    likelihood = RowLikelihood(traced, ModelData(X, y, center, 0 * y, 1 + 0 * y, {}, center.max() + 1))
    (values, grads), scores = likelihood.tabulate(BETA, nodes), np.zeros((center.max() + 1, 2, 16))
    np.add.at(scores, center, X[..., None] * (y[:, None] - special.expit((X @ BETA)[:, None] + nodes))[:, None])
    np.testing.assert_allclose(grads, scores, atol=1e-10)
    np.testing.assert_array_equal(likelihood.without_gradients().tabulate(BETA, nodes)[0], values)
