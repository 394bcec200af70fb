import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from oracle import brute_force

import lgmm_ppl as lgmm
from lgmm_ppl.posterior import routes
from lgmm_ppl.posterior.modes import find_modes
from lgmm_ppl.posterior.target import build_target, log_density
from lgmm_ppl.support.compilation import compiled
from models import weibull

BETA_PRIOR = {"beta": dist.Normal(0, 2)}


@pytest.fixture(scope="module")
def small():
    sim = lgmm.simulate(weights=[0.7, 0.3], means=[-1.5, 1.5], sds=[0.5, 0.5], centers=24, sizes=25, seed=4)
    X = sim.data[["x1", "x2"]]
    return sim.formula, sim.data.assign(**((X - X.mean()) / X.std(ddof=0)))


@pytest.fixture(scope="module")
def unmarginalized(small):
    """Plain NUTS with gamma sampled, under the documented default priors written out again."""
    formula, data = small
    m, s = lgmm.fit(formula, data, 1).mixture.loc[1, ["mean", "sd"]]

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 2).expand([2]))
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(2)))
        means = numpyro.sample("means", dist.Normal(m, 3 * s).expand([2]))
        sds = numpyro.sample("sds", dist.LogNormal(np.log(0.7 * s), 0.6).expand([2]))
        mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds))
        gamma = numpyro.sample("gamma", mixture.expand([24]))
        numpyro.deterministic("lfdr", jax.nn.softmax(mixture.component_log_probs(gamma))[:, means.argmin()])
        numpyro.deterministic("ordered", jax.numpy.stack([weights, means, sds])[:, means.argsort()])
        logits = data[["x1", "x2"]].to_numpy() @ beta + gamma[data["center"].to_numpy() - 1]
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=data["y"].to_numpy())

    with jax.enable_x64(True):
        sampler = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model, target_accept_prob=0.95), num_warmup=500, num_samples=8000, progress_bar=False
        )
        sampler.run(jax.random.key(0))
        found = {name: np.asarray(values)[None] for name, values in sampler.get_samples().items()}
    return {**found, **dict(zip(("weights", "means", "sds"), np.moveaxis(found["ordered"], 2, 0), strict=True))}


@pytest.mark.parametrize(("route", "trial"), [("tables", 0.0), ("corrected", 0.5), ("rows", 5.0)])
def test_every_route_agrees_with_plain_nuts(small, unmarginalized, monkeypatch, route, trial):
    monkeypatch.setattr(routes, "_trial_mismatch", lambda *_: trial)
    draws = lgmm.sample_posterior(
        lgmm.fit(*small, 2),
        priors=BETA_PRIOR,
        null=1,
        predictive=0,
        draws=1000 if route == "tables" else 500,
        chains=4 if route == "tables" else 2,
    )
    assert draws.idata.posterior.attrs["route"] == route
    for name in ("beta", "weights", "means", "sds", "gamma", "lfdr"):
        ours, theirs = np.asarray(draws.idata.posterior[name]), unmarginalized[name]
        squares = [(values - theirs.mean(axis=(0, 1))) ** 2 for values in (ours, theirs)]
        for pair in [(ours, theirs)] + [squares] * (name in ("beta", "gamma")):
            errors = [
                v.var(axis=(0, 1)) / np.minimum(numpyro.diagnostics.effective_sample_size(v), v[..., 0].size)
                for v in pair
            ]
            assert (
                np.abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) < 4.5 * np.sqrt(sum(errors)) + 1e-3
            ).all(), name


def test_a_failed_check_falls_back_to_the_rows(small, monkeypatch):
    def spoiled(*arguments, **options):
        target = build_target(*arguments, **options)
        return target._replace(expansion=target.expansion._replace(hessians=3 * target.expansion.hessians))

    monkeypatch.setattr(routes, "build_target", spoiled)
    monkeypatch.setattr(routes, "_trial_mismatch", lambda *_: 0.0)
    attributes = lgmm.sample_posterior(
        lgmm.fit(*small, 2), priors=BETA_PRIOR, predictive=0, draws=100, chains=2
    ).idata.posterior.attrs
    assert attributes["route"] != "tables" and attributes["log_weight_sd"] < 0.01


def test_the_expansion_follows_a_covariate_that_is_constant_within_centres():
    """Its coefficient slides whole curves along gamma, which a plain second-order expansion cannot follow."""
    sim = lgmm.simulate("model0", means=[4], centers=30, sizes=5, family="poisson")
    estimate = lgmm.fit(
        "y ~ x1 + x2 + z + (1 | center)", sim.data.assign(z=sim.data["center"] % 5), 1, family="poisson"
    )._source[1]
    modes, _ = find_modes(estimate)
    target, at = build_target(modes, estimate.gaussian), modes[0].integral
    plain = target._replace(expansion=target.expansion._replace(higher=0 * target.expansion.higher))
    with_slide, without = (routes._trial_mismatch(modes[0], each, 0) for each in (target, plain))
    assert with_slide < routes.LARGEST_MISMATCH < without
    density = compiled(jax.value_and_grad(lambda position, target: log_density(at.parameterization, position, target)))
    position = at.position + 0.02
    differences = [
        (density(position + h, target)[0] - density(position - h, target)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(position))
    ]
    np.testing.assert_allclose(density(position, target)[1], differences, rtol=1e-5, atol=1e-4)


def test_each_draws_log_likelihood_is_the_centres_marginal(sim, draws):
    draw = {
        name: np.asarray(draws.idata.posterior[name])[2, 17]
        for name in ("beta", "weights", "means", "sds", "gamma_mean", "membership")
    }
    mixture = [draw[name] for name in ("weights", "means", "sds")]
    loglik, gammas, memberships = brute_force(
        sim.data["y"], sim.data[["x1", "x2"]] @ draw["beta"], sim.data["center"], mixture
    )
    assert np.asarray(draws.idata.log_likelihood["y"])[2, 17].sum() == pytest.approx(loglik, abs=0.15)
    np.testing.assert_allclose(draw["gamma_mean"], gammas, atol=0.01)
    np.testing.assert_allclose(draw["membership"], memberships, atol=0.01)


def test_arviz_works_on_idata_directly(one, draws, tmp_path):
    idata = draws.idata
    assert idata.posterior["gamma"].dims == ("chain", "draw", "center")
    assert list(idata.posterior["term"].values) == ["x1", "x2"]
    assert az.summary(idata, var_names=["means", "sds"])["r_hat"].astype(float).max() <= 1.01
    assert np.isfinite(np.asarray(az.loo(idata, pointwise=True).pareto_k)).sum() == 60
    assert az.compare({"one": lgmm.sample_posterior(one).idata, "two": idata}).index[0] == "two"
    for plot in (az.plot_trace, az.plot_forest):
        assert plot(idata, var_names=["means"]) is not None
    plt.close("all")
    idata.to_netcdf(tmp_path / "draws.nc")
    with xarray.open_dataset(tmp_path / "draws.nc", group="posterior") as saved:
        np.testing.assert_array_equal(saved["lfdr"], idata.posterior["lfdr"])


def test_summary_stands_beside_the_map(two, draws):
    table = draws.summary()
    np.testing.assert_allclose(table.loc["gamma", "map"], two.centers["gamma"])
    np.testing.assert_allclose(table.loc["lfdr", "mean"], lgmm.screen(draws)["lfdr"])
    np.testing.assert_allclose(table.loc["gamma", "mean"], two.centers["gamma"], atol=0.2)
    assert (table.loc["gamma", "ess_bulk"] > 1000).all() and (table.loc["gamma", "mcse"] < 0.02).all()


def test_the_predictive_check_passes_the_true_model_and_catches_a_missed_outlier(sim, draws):
    assert draws.predictive_check()["p_value"].between(0.02, 0.98).all()
    quiet = lgmm.simulate("model0", sds=[0.1], centers=60, sizes=40)
    data = quiet.data.assign(y=quiet.data["y"].where(quiet.data["center"] > 1, 1))
    assert lgmm.sample_posterior(lgmm.fit(sim.formula, data, 1)).predictive_check().loc["maximum", "p_value"] < 0.02


def test_a_seed_repeats_and_a_short_run_warns(two, draws):
    with pytest.warns(lgmm.AnalysisWarning, match="effective draws. Take more draws"):
        short = lgmm.sample_posterior(two, draws=20)
    np.testing.assert_array_equal(short.idata.posterior["means"], draws.idata.posterior["means"][:, :20])


def test_several_modes_are_reported():
    """Three even groups: two components can merge either pair."""
    sim = lgmm.simulate(weights=[1], means=[0], sds=[0], centers=60, sizes=40, family="gaussian")
    half = sim.data[sim.data["center"] <= 30]
    half = half.assign(y=half["y"] + np.where(half["center"] <= 20, 4, 0))
    mirrored = half.assign(y=-half["y"], x1=-half["x1"], x2=-half["x2"], center=half["center"] + 30)
    fit = lgmm.fit(sim.formula, {name: np.append(half[name], mirrored[name]) for name in half}, 2, family="gaussian")
    with pytest.warns(lgmm.AnalysisWarning, match="2 modes, holding roughly 50%, 50%"):
        lgmm.sample_posterior(fit, draws=100, predictive=0)


def test_a_users_model_with_a_site_of_its_own():
    sim = lgmm.simulate(
        "model0", centers=30, sizes=30, model=weibull.model, parameters={"shape": 1.5}, columns={"followup": 3.0}
    )
    fit = lgmm.fit(sim.formula, sim.data, 1, model=weibull.model)
    shape = lgmm.sample_posterior(fit, draws=300).parameters.loc["shape"]
    assert abs(shape["mean"] - shape["map"]) < 0.3 * shape["sd"]
    assert shape["sd"] == pytest.approx(fit.parameters.loc["shape", "se"], rel=0.15)
