import jax.scipy.stats
import numpy as np
import pytest
from oracle import assert_meets_contract, assert_recovers, bernoulli
from scipy import special, stats

import lgmm_ppl as lgmm

MIXTURE = {"weights": [0.6, 0.4], "means": [-1.0, 1.2], "sds": [0.4, 0.3], "centers": 50, "sizes": 30}


def probit(y, eta):
    return special.log_ndtr(np.where(y == 1, eta, -eta))


CASES = {
    "logit": ({}, lambda y, eta, _: bernoulli(y, eta)),
    "probit": ({"link": "probit"}, lambda y, eta, _: probit(y, eta)),
    "cloglog": ({"link": "cloglog"}, lambda y, eta, _: np.where(y == 1, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta))),
    "function": ({"link": jax.scipy.stats.norm.cdf}, lambda y, eta, _: probit(y, eta)),
    "binomial": ({"family": "binomial"}, lambda y, eta, _: stats.binom.logpmf(y, 6, special.expit(eta))),
    "poisson": ({"family": "poisson"}, lambda y, eta, _: stats.poisson.logpmf(y, np.exp(eta))),
    "negative_binomial": (
        {"family": "negative_binomial"},
        lambda y, eta, d: stats.nbinom.logpmf(y, 1 / d, 1 / (1 + d * np.exp(eta))),
    ),
    "gamma": ({"family": "gamma"}, lambda y, eta, d: stats.gamma.logpdf(y, 1 / d, scale=d * np.exp(eta))),
}


@pytest.mark.parametrize("name", CASES)
def test_family_is_exact_and_recovers_the_truth(name):
    options, row_log = CASES[name]
    truth = {"dispersion": 0.4} if name in ("negative_binomial", "gamma") else {}
    columns = {"binomial": {"trials": 6}, "poisson": {"offset": np.linspace(-1, 1, 1500)}}.get(name)
    sim = lgmm.simulate(**MIXTURE, **options, parameters=truth, columns=columns)
    fit = lgmm.fit(sim.formula, sim.data, 2, **options)
    assert_meets_contract(fit, sim.data, lambda y, eta: row_log(y, eta, fit.parameters["estimate"].get("dispersion")))
    assert_recovers(fit, sim, **truth)


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (100, 500), (1e-4, 0), (1e6, 1e8)])
def test_gaussian_family_matches_its_closed_form_on_any_scale(components, unit, origin):
    sim = lgmm.simulate(**MIXTURE, family="gaussian", parameters={"dispersion": 0.7})
    data = sim.data.assign(y=origin + unit * sim.data["y"])
    fit = lgmm.fit(sim.formula, data, components, family="gaussian")
    residuals = (data["y"] - data[["x1", "x2"]] @ fit.coefficients["estimate"]).to_numpy().reshape(50, 30)
    noise = fit.parameters.loc["dispersion", "estimate"] ** 2
    logs = [
        np.log(weight) + stats.multivariate_normal(np.full(30, mean), noise * np.eye(30) + sd**2).logpdf(residuals)
        for weight, mean, sd in fit.mixture[["weight", "mean", "sd"]].to_numpy()
    ]
    assert fit.converged
    assert fit.loglik == pytest.approx(special.logsumexp(logs, axis=0).sum(), abs=1e-5)
    on_unit_scale = lgmm.fit(sim.formula, sim.data, components, family="gaussian")
    assert fit.loglik + 1500 * np.log(unit) == pytest.approx(on_unit_scale.loglik, abs=1e-3)
    if components == 1:  # the posterior of gamma is normal
        sd = (30 / noise + 1 / fit.mixture.loc[1, "sd"] ** 2) ** -0.5
        np.testing.assert_allclose(fit.centers["upper"] - fit.centers["gamma"], stats.norm.ppf(0.975) * sd, rtol=1e-4)
        np.testing.assert_allclose(fit.centers["gamma_sd"], sd, rtol=1e-6)


@pytest.mark.may_warn("at the end of its range")
def test_negative_binomial_on_poisson_counts_reaches_the_poisson_fit():
    sim = lgmm.simulate(**MIXTURE, family="poisson", seed=3)
    under = sim.data.assign(
        y=np.round(np.exp(sim.data["x1"] + sim.centers["gamma"].loc[sim.data["center"]].to_numpy()))
    )
    poisson, negative = (lgmm.fit(sim.formula, under, 1, family=family) for family in ("poisson", "negative_binomial"))
    assert negative.converged
    assert negative.loglik == pytest.approx(poisson.loglik, abs=1e-3)


@pytest.mark.slow
def test_student_t_components_without_writing_a_model():
    sim = lgmm.simulate(**MIXTURE, component_df=4)
    assert_meets_contract(lgmm.fit(sim.formula, sim.data, 2, component_df=4), sim.data, component=stats.t(4))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.may_warn("at the end of its range")
def test_the_negative_binomial_becomes_the_poisson_without_overdispersion(seed):
    sim = lgmm.simulate("model0", means=[1], beta=[0.2, 0], centers=15, sizes=20, family="poisson", seed=seed)
    wide, poisson = (lgmm.fit(sim.formula, sim.data, 1, family=name) for name in ("negative_binomial", "poisson"))
    assert wide.converged and wide.loglik > poisson.loglik - 1e-5
    np.testing.assert_allclose(wide.coefficients["se"], poisson.coefficients["se"], rtol=0.15)


def test_counts_near_a_billion_converge():
    sim = lgmm.simulate("model0", means=[0], beta=[0.2, 0], centers=15, sizes=20, family="gaussian")
    means = 1e9 * np.exp(0.2 * sim.data["x1"] + sim.centers["gamma"][sim.data["center"]].to_numpy())
    fit = lgmm.fit(sim.formula, sim.data.assign(y=np.random.default_rng(0).poisson(means)), 1, family="poisson")
    assert fit.converged
    np.testing.assert_allclose(fit.centers["gamma"], np.log(1e9) + sim.centers["gamma"], rtol=0, atol=1e-4)


def test_overdispersed_counts_near_a_billion_are_fitted_as_gamma_variables():
    sim = lgmm.simulate("model0", means=[21], sds=[0.5], centers=15, family="gamma", parameters={"dispersion": 0.02})
    data = sim.data.assign(y=sim.data["y"].round())
    counts, amounts = (lgmm.fit(sim.formula, data, 1, family=name) for name in ("negative_binomial", "gamma"))
    assert counts.converged and counts.loglik == pytest.approx(amounts.loglik, abs=1e-3)
    np.testing.assert_allclose(counts.coefficients["se"], amounts.coefficients["se"], rtol=1e-4)
