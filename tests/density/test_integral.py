import numpy as np
import pytest
from oracle import bernoulli, brute_force
from scipy import special, stats

from lgmm_ppl.density import derivatives
from lgmm_ppl.density.curves import Curves
from lgmm_ppl.density.gridded import on_grid
from lgmm_ppl.density.integral import integrate
from lgmm_ppl.density.mixing import Context, Coordinates, Mixture
from lgmm_ppl.density.model import ModelData
from lgmm_ppl.density.penalty import Penalty
from lgmm_ppl.density.rows import Likelihood
from lgmm_ppl.density.spec import model_spec
from lgmm_ppl.density.traced import traced_model

BETA = np.array([0.8, -0.5])


def integral_at(family, X, y, center, mixture, df=None):
    traced = traced_model(model_spec(family, None, None, None, df), 2, ())
    data = ModelData(X, y, center, 0 * y, 1 + 0 * y, {}, center.max() + 1)
    coordinates, context = Coordinates.of(traced, 2), Context(Penalty(0.3, np.ones(2)))
    position = coordinates.encode(Mixture(*np.array(mixture, float)), {"beta": BETA}, context)
    return integrate(Curves(Likelihood(traced, data), BETA), coordinates, context, position)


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
    assert not integral.wanted_breaks
    assert abs(integral.loglik - loglik) < 1e-4
    np.testing.assert_allclose(integral.gamma, gammas, rtol=0, atol=1e-5)
    np.testing.assert_allclose(integral.memberships, memberships, rtol=0, atol=1e-5)


@pytest.mark.parametrize("sds", [(0.01, 8), (8, 0.01), (0.01, 0.01), (8, 8), (0.3, 1)])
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
    at = two._source[1].integral
    at = at.moved(at.position + 0.1)
    steps = 1e-4 * np.eye(len(at.position))
    sides = [(at.moved(at.position + step), at.moved(at.position - step)) for step in steps]
    np.testing.assert_allclose(
        derivatives.gradient(at), [(up.value - down.value) / 2e-4 for up, down in sides], atol=2e-3
    )
    bends = [(derivatives.gradient(up) - derivatives.gradient(down)) / 2e-4 for up, down in sides]
    np.testing.assert_allclose(derivatives.hessian(at), bends, atol=2e-3)
    np.testing.assert_allclose(derivatives.row_curvature(at, by_center=True).sum(axis=0), derivatives.row_curvature(at))


@pytest.mark.parametrize("sds", [(0.01, 8), (0.3, 1)])
def test_three_anchors_give_what_tracing_every_node_does(extremes, sds):
    at = integral_at("bernoulli", *(part[:700] for part in extremes), ((0.7, 0.3), (-1, 0.5), sds))
    fast, slow = (
        route(at.position, at.context, at.grid.nodes)[0]
        for route in (at.coordinates._from_anchors, at.coordinates._node_by_node)
    )
    for ours, traced in zip(fast[:3], slow[:3], strict=True):
        np.testing.assert_allclose(ours, traced, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(fast[3](at.masses.sum(axis=0)), slow[3](at.masses.sum(axis=0)), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("mean", [-1, 3])  # at 3, the largest centre's likelihood underflows wherever the density is
def test_kept_likelihoods_give_the_posterior_under_any_density(extremes, mean):
    at = integral_at("bernoulli", *extremes, ((0.7, 0.3), (-1, 0.5), (0.3, 1)))
    table, log_density = on_grid(at.curves, at.grid), stats.norm.logpdf(at.grid.nodes, mean, 0.05)
    logs = at.curves.values @ at.interpolator + at.grid.log_weights + log_density
    masses, logliks = table.posterior(log_density)
    assert table.is_kept
    np.testing.assert_allclose(masses, special.softmax(logs, axis=1), atol=1e-10)
    np.testing.assert_allclose(logliks, special.logsumexp(logs, axis=1), rtol=1e-12, atol=1e-10)


def test_penalty_is_chen_and_lis(extremes):
    variances = np.array([0.3, 2.0]) ** 2
    integral = integral_at("bernoulli", *(part[:400] for part in extremes), ((0.7, 0.3), (-1, 0.5), np.sqrt(variances)))
    assert integral.value - integral.loglik == pytest.approx(-0.3 * (1 / variances + np.log(variances) - 1).sum())
