import numpy as np
import numpyro.distributions as dist
import pytest
from oracle import brute_force
from scipy import stats

import lgmm_ppl as lgmm


def objective(sim, one, log_prior):
    """The penalized log posterior in (beta, weight, means, sds) on the standardized scale, with no Jacobian."""
    X = sim.data[["x1", "x2"]].to_numpy()
    X, pilot = (X - X.mean(axis=0)) / X.std(axis=0), one.mixture.loc[1, "sd"] ** 2

    def value(v):
        ratio = pilot / v[5:] ** 2
        loglik = brute_force(sim.data["y"], X @ v[:2], sim.data["center"], ([v[2], 1 - v[2]], v[3:5], v[5:]))[0]
        return loglik - (ratio - np.log(ratio) - 1).sum() / 60 + log_prior(v)

    return value


def standardized(sim, fit):
    X, beta = sim.data[["x1", "x2"]].to_numpy(), fit.coefficients["estimate"].to_numpy()
    return np.array(
        [
            *beta * X.std(axis=0),
            fit.mixture.loc[1, "weight"],
            *fit.mixture["mean"] + X.mean(axis=0) @ beta,
            *fit.mixture["sd"],
        ]
    )


@pytest.mark.slow
@pytest.mark.may_warn("not valid with a prior")
def test_map_is_stationary_on_the_scale_of_the_priors(sim):
    priors = {
        "beta": dist.Normal(0, 0.2),
        "weights": dist.Dirichlet(np.full(2, 5.0)),
        "means": dist.Normal(0, 1),
        "sds": dist.Gamma(3, 2),
    }
    one, fit = (lgmm.fit(sim.formula, sim.data, count, priors=priors) for count in (1, 2))
    value = objective(
        sim,
        one,
        lambda v: (
            stats.norm.logpdf(v[:2], 0, 0.2).sum()
            + stats.beta.logpdf(v[2], 5, 5)
            + stats.norm.logpdf(v[3:5]).sum()
            + stats.gamma.logpdf(v[5:], 3, scale=0.5).sum()
        ),
    )
    at = standardized(sim, fit)
    assert np.abs([(value(at + step) - value(at - step)) / 2e-4 for step in 1e-4 * np.eye(7)]).max() < 0.01
    test = lgmm.order_test(fit, starts=10, taus=[0.5])
    assert np.isnan(test.p_value) and "bootstrap" in str(test)


@pytest.mark.may_warn("at exactly 0")
def test_a_laplace_prior_can_hold_a_coefficient_at_zero(sim):
    data = sim.data.assign(x2=np.random.default_rng(0).standard_normal(len(sim.data)))
    fit = lgmm.fit(sim.formula, data, 1, priors={"beta": dist.Laplace(0, 0.01)})
    assert fit.converged
    assert abs(fit.coefficients.loc["x2", "estimate"]) < 1e-8
    assert 0.3 < fit.coefficients.loc["x1", "estimate"] < 0.8
    assert lgmm.order_test(fit, starts=5, taus=[0.5]).p_value < 0.001  # a prior on beta fades, so this one is valid


@pytest.mark.slow
def test_a_bounded_prior_bounds_the_estimate(sim):
    fit = lgmm.fit(sim.formula, sim.data, 2, priors={"sds": dist.Uniform(0.9, 3)})
    assert fit.converged
    np.testing.assert_allclose(fit.mixture["sd"], 0.9, atol=1e-3)


def test_a_strong_penalty_pulls_the_variances_to_the_pilot(sim):
    np.testing.assert_allclose(
        lgmm.fit(sim.formula, sim.data, 2, penalty=1e5, pilot=0.64).mixture["sd"], 0.8, atol=1e-3
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigma": dist.Normal()}, "no site or parameter 'sigma'"),
        ({"beta": dist.Normal(np.zeros(3))}, "shape"),
        ({"weights": dist.Beta(1, 1)}, "simplex"),
        ({"beta": 1.0}, "NumPyro distributions"),
        ({"means": dist.Poisson(1.0)}, "discrete"),
    ],
)
def test_unusable_priors_are_refused(sim, priors, message):
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.fit(sim.formula, sim.data, priors=priors)


@pytest.mark.parametrize(
    ("site", "shape"), [("dispersion", (1,)), ("dispersion", (2,)), ("sds", (1, 1)), ("beta", (1,))]
)
def test_a_prior_of_another_shape_is_refused(sim, site, shape):
    with pytest.raises(lgmm.InputError, match=f"prior on '{site}' has shape"):
        lgmm.fit(sim.formula, sim.data, 1, family="gaussian", priors={site: dist.LogNormal(np.zeros(shape))})


def test_one_component_says_that_it_goes_without_a_prior_for_two(sim, one):
    with pytest.warns(lgmm.AnalysisWarning, match="prior on 'means' is written for several components"):
        fit = lgmm.fit(sim.formula, sim.data, 1, priors={"means": dist.Normal(np.array([5.0, 9.0]), 0.1)})
    assert fit.loglik == pytest.approx(one.loglik)
