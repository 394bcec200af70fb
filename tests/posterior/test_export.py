import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.util import log_density
from numpyro.optim import Adam
from scipy.special import expit

import lgmm_ppl as lgmm

pytestmark = pytest.mark.may_warn("Take more draws", "Monte Carlo error")

PANEL = {"periods": 3, "parameters": {"unit_sd": 0.3, "drift_sd": 0.3, "persistence": 0.8}}


def nuts(fit, marginal=False, draws=1500):
    kernel = NUTS(
        fit.numpyro_model(marginal), target_accept_prob=0.9, init_strategy=init_to_value(values=fit.site_values)
    )
    mcmc = MCMC(kernel, num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return lgmm.from_numpyro(fit, mcmc)


def assert_agree(plain, own):
    first, second = plain.parameters.query("sd > 0"), own.parameters.query("sd > 0")
    allowed = 4 * np.hypot(first["mcse"], second["mcse"]) + own.idata.posterior.attrs["log_weight_sd"] * first["sd"]
    assert ((first["mean"] - second["mean"]).abs() < allowed).all()
    assert np.allclose(first["sd"], second["sd"], rtol=0.2)
    gamma = [each.summary().loc["gamma"] for each in (plain, own)]
    assert ((gamma[0]["mean"] - gamma[1]["mean"]) / gamma[0]["sd"]).abs().max() < 0.25


@pytest.mark.parametrize("marginal", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_plain_nuts_agrees_with_the_librarys_sampler(two, draws, marginal):
    plain = nuts(two, marginal, 600 if marginal else 1500)
    assert_agree(plain, draws)
    assert np.abs(lgmm.screen(plain)["lfdr"] - lgmm.screen(draws)["lfdr"]).max() < 0.08


@pytest.mark.slow
@pytest.mark.may_warn("draws diverged")
@pytest.mark.by_hand
def test_plain_nuts_agrees_over_periods_with_small_counts():
    sim = lgmm.simulate("model0", centers=25, sizes=4, family="poisson", beta=[0.2, 0.2], **PANEL)
    fit = lgmm.fit(sim.formula, sim.data, 1, family="poisson", period="period")
    assert_agree(nuts(fit, draws=2000), lgmm.sample_posterior(fit, predictive=0))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "binomial", "negative_binomial", "gamma", "survival"])
def test_numpyros_tools_work_in_both_precisions(family):
    sim = lgmm.simulate("model0", centers=20, family=family)
    fit = lgmm.fit(sim.formula, sim.data, 1, family=family)
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            marginal, values = fit.numpyro_model(marginal=True), fit.site_values
            trace = jax.jit(lambda v, m=marginal: log_density(m, (), {}, v)[1]["y"]["fn"].log_factor)(values)
            assert np.sum(trace, dtype=float) == pytest.approx(fit.loglik, abs=1e-3 if is_double else 0.02)
    joint = fit.numpyro_model()
    slopes = jax.jit(jax.grad(lambda v: log_density(joint, (), {}, v)[0]))(values)
    assert all(np.isfinite(x).all() for x in slopes.values())
    replicated = Predictive(handlers.uncondition(joint), num_samples=2)(jax.random.key(0))["y"]
    assert replicated.shape == (2, len(sim.data)) and (replicated[0] != replicated[1]).any()


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.slow
def test_a_guide_works_with_one_component_and_no_terms(sim, marginal):
    fit, key = lgmm.fit("y ~ (1 | center)", sim.data, 1), jax.random.key(0)
    guide = autoguide.AutoNormal(
        model := fit.numpyro_model(marginal), init_loc_fn=init_to_value(values=fit.site_values)
    )
    result = SVI(model, guide, Adam(0.01), Trace_ELBO()).run(key, 300, progress_bar=False)
    draws = lgmm.from_numpyro(fit, guide.sample_posterior(key, result.params, sample_shape=(1, 200)))
    assert draws.parameters.loc["sd[1]", "mean"] == pytest.approx(fit.mixture.loc[1, "sd"], rel=0.15)


def test_samples_that_do_not_fit_are_named(two):
    samples = {name: np.broadcast_to(x, (2, 10, *x.shape)) for name, x in two.site_values.items()}
    for changed, message in [
        ({name: x for name, x in samples.items() if name != "sds"}, "no site 'sds'"),
        (samples | {"gamma": samples["gamma"][..., 1:]}, "'gamma' has shape"),
        ({name: x[0] for name, x in samples.items()}, "add its axis"),
        (samples | {"sds": -samples["sds"]}, "'sds' has values outside"),
    ]:
        with pytest.raises(lgmm.InputError, match=message):
            lgmm.from_numpyro(two, changed)


def test_a_loaded_fit_has_no_model(two, tmp_path):
    two.save(tmp_path / "fit.json")
    with pytest.raises(lgmm.InputError, match="needs the rows"):
        lgmm.load(tmp_path / "fit.json").numpyro_model()


def test_priors_are_stated_drawn_from_and_open_to_arviz(one):
    draws = lgmm.sample_posterior(one, priors={"x1": dist.Normal(0.4, 0.05)}, prior_draws=1000, predictive=0)
    assert draws.priors["x1"].startswith("Normal(loc=0.4, scale=0.05)") and "sds ~ LogNormal(" in str(draws)
    x1 = draws.idata.prior["beta"].sel(term="x1")
    assert (float(x1.mean()), float(x1.std())) == pytest.approx((0.4, 0.05), rel=0.1)
    assert draws.idata.prior_predictive["y"].shape == (1, 1000, 60)
    if hasattr(az, "psense"):
        conflict = az.psense(draws.idata, var_names=["beta"])["beta"]
    else:
        conflict = az.psens(draws.idata, component="prior", var_names=["beta"])
    assert conflict.sel(term="x1") > 0.1


@pytest.mark.may_warn("predicted as from new")
def test_predictions_are_those_of_the_draws(sim, draws):
    rows, at = sim.data.head(2).assign(center=[sim.data["center"].iloc[0], -1]), draws.idata.posterior
    found = draws.predict(rows)
    by_hand = expit(at["beta"].to_numpy() @ rows[["x1", "x2"]].iloc[0].to_numpy() + at["gamma"].to_numpy()[..., 0])
    assert found.iloc[0].tolist() == pytest.approx([by_hand.mean(), *np.quantile(by_hand, [0.025, 0.975])], abs=0.02)
    assert found["mean"].iloc[1] == pytest.approx(draws.fit.predict(rows).iloc[1], abs=0.03)
    assert np.diff(found["upper"] - found["lower"]) > 0


@pytest.mark.slow
@pytest.mark.may_warn("R-hat", "effective")
def test_draws_come_back_after_the_librarys_sampler_has_compiled_for_the_same_model(two, draws):
    rng = np.random.default_rng(0)
    values = {name: x for name, x in two.site_values.items() if name != "gamma"}
    samples = {name: x * (1 + 1e-9 * rng.normal(size=(2, 200, *np.shape(x)))) for name, x in values.items()}
    samples["weights"] = np.broadcast_to(values["weights"], (2, 200, 2))
    back = lgmm.from_numpyro(two, samples)
    assert np.abs(lgmm.screen(back)["lfdr"] - lgmm.screen(two)["lfdr"]).max() < 0.01
