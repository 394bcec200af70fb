"""NumPyro's ordinary idioms give the right answer, or are refused with the reason."""

from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from oracle import assert_meets_contract
from scipy import special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.fitting import fit as fitting
from lgmm_ppl.model.priors import with_priors


def flat(name, support, *shape):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def model_with(observe, means=lambda count: flat("means", constraints.real, count)):
    def model(data, components):
        beta, weights = (
            flat("beta", constraints.real, data.X.shape[1]),
            flat("weights", constraints.simplex, components),
        )
        component = dist.Normal(means(components), flat("sds", constraints.positive, components))
        with numpyro.plate("center", data.n_centers):
            gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), component))
        observe(data, data.X @ beta + gamma[data.center])

    return model


def logit(data, eta, y=None):
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y if y is None else y)


def within(handler):
    def observe(data, eta):
        with handler(data):
            logit(data, eta)

    return observe


@pytest.fixture(scope="module")
def eta(sim):
    return (sim.data["x1"] / 2 + sim.centers["gamma"][sim.data["center"]].to_numpy() / 2).to_numpy()


REFUSED = {
    "something other than data.y": lambda d, eta: logit(d, eta, 1 - d.y),
    "masked or scaled": within(lambda d: handlers.mask(mask=d.x1 > 0)),
    "case weights": within(lambda d: handlers.scale(scale=jnp.exp(d.x1))),
    "observes 'w' as well": lambda d, eta: (numpyro.sample("w", dist.Normal(), obs=d.x1), logit(d, eta)),
    "factor depends on the rows": lambda d, eta: (
        numpyro.factor("w", flat("m", constraints.real) * d.x1),
        logit(d, eta),
    ),
    "other rows": lambda d, eta: logit(d, eta + d.x1 / d.x1.max()),
    "position": lambda d, eta: logit(d, eta + jnp.arange(len(eta)) / 100),
    "outside the support": lambda d, eta: numpyro.sample("y", dist.Beta(jnp.exp(eta), 1), obs=d.y),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_refusals(sim, reason):
    data = sim.data.assign(y=2 * sim.data["y"]) if "support" in reason else sim.data
    with pytest.raises(lgmm.InputError, match=reason):
        lgmm.fit(sim.formula, data, 1, model=model_with(REFUSED[reason]))


def test_one_plain_trace_catches_what_the_probes_miss(sim, monkeypatch):
    monkeypatch.setattr(fitting, "probed_structure", lambda traced, data: traced.structure)
    with pytest.raises(lgmm.InputError, match="over all the rows at once"):
        lgmm.fit(sim.formula, sim.data, 1, model=model_with(lambda d, eta: logit(d, eta + d.x1 / d.x1.mean() / 50)))


def test_flat_ordered_means_are_the_usual_model(sim, one, two):
    model = model_with(logit, lambda count: flat("means", constraints.ordered_vector, count))
    np.testing.assert_allclose(lgmm.fit(sim.formula, sim.data, 2, model=model).centers, two.centers, atol=1e-7)


@pytest.mark.may_warn("not valid with a prior")
@pytest.mark.slow
def test_a_prior_that_orders_the_means_still_lets_the_upper_group_be_the_smaller(sim, one):
    def means(count):
        wide = dist.Normal(0, 100).expand([count]).to_event(1)
        return numpyro.sample("means", dist.TransformedDistribution(wide, dist.transforms.OrderedTransform()))

    ordered = lgmm.order_test(lgmm.fit(sim.formula, sim.data, 1, model=model_with(logit, means)), starts=20)
    assert ordered.converged and ordered.statistic == pytest.approx(lgmm.order_test(one).statistic, abs=0.3)


@pytest.mark.slow
@pytest.mark.may_warn("does not add gamma")
def test_a_beta_outcome_whose_precision_depends_on_a_covariate(sim, eta):
    def observe(data, eta):
        precision = jnp.exp(3 + 0.7 * data.X[:, 0])
        numpyro.sample("y", dist.Beta(jax.nn.sigmoid(eta) * precision, jax.nn.sigmoid(-eta) * precision), obs=data.y)

    precision = np.exp(3 + 0.7 * stats.zscore(sim.data["x1"].to_numpy()))
    y = np.random.default_rng(0).beta(special.expit(eta) * precision, special.expit(-eta) * precision).clip(1e-6)
    fit, beta = lgmm.fit(sim.formula, sim.data.assign(y=y), 1, model=model_with(observe)), stats.beta.logpdf

    def row_log(row, eta):
        row = row.astype(int)
        return beta(y[row], special.expit(eta) * precision[row], special.expit(-eta) * precision[row])

    few = sim.data.assign(y=np.arange(len(y)))  # the oracle is handed row numbers, to look up each precision
    assert_meets_contract(fit, few, row_log)


@pytest.mark.may_warn("Sampling was skipped")
@pytest.mark.slow
def test_an_ordinal_outcome_is_analysed_and_predicted_by_its_mean_score(sim, eta, tmp_path):
    def observe(data, eta):
        numpyro.sample("y", dist.OrderedLogistic(eta, jnp.append(0, flat("cut", constraints.positive))), obs=data.y)

    data = sim.data.assign(y=np.digitize(eta + np.random.default_rng(0).logistic(size=len(eta)), [0, 1.5]))
    result = lgmm.analyze(sim.formula, data, components=1, model=model_with(observe), posterior=False)
    result.write(tmp_path)
    link, (cut, se) = result.fit.predict(data, scale="link"), result.fit.parameters.loc["cut"]
    assert abs(cut - 1.5) < 3 * se
    np.testing.assert_allclose(result.fit.predict(data), special.expit(link) + special.expit(link - cut))


@pytest.mark.slow
@pytest.mark.may_warn("Take more draws")
def test_scoped_and_deterministic_sites_and_a_scale_on_the_whole_line(sim, eta, tmp_path):
    def observe(data, eta):
        with handlers.scope(prefix="noise"):
            sd = numpyro.sample("sd", dist.Cauchy(0, 50))
        numpyro.deterministic("variance", sd**2)
        numpyro.sample("y", dist.Normal(numpyro.deterministic("eta", eta), sd), obs=data.y)

    data = sim.data.assign(y=np.random.default_rng(0).normal(eta, 2))
    fit = lgmm.fit(sim.formula, data, 1, model=model_with(observe))
    assert fit.loglik == pytest.approx(lgmm.fit(sim.formula, data, 1, family="gaussian").loglik, abs=1e-4)
    idata = lgmm.sample_posterior(fit, draws=100).idata
    np.testing.assert_allclose(idata.posterior["variance"], idata.posterior["noise.sd"] ** 2)
    idata.to_netcdf(tmp_path / "draws.nc")
    assert "eta" not in idata.posterior and idata.posterior_predictive["y"].shape == (4, 100, 60)
    if az.__version__ < "1":
        assert 0.35 < az.loo_pit(idata, y="y").mean() < 0.65


def test_a_prior_on_the_whole_line_for_an_sd_is_its_positive_half(sim):
    whole, half = (
        lgmm.fit(sim.formula, sim.data, 1, priors={"sds": p}) for p in (dist.Normal(0, 0.3), dist.HalfNormal(0.3))
    )
    np.testing.assert_allclose(whole.mixture, half.mixture, atol=1e-6)


@pytest.mark.may_warn("Sampling was skipped", "no standardized ratios")
def test_censoring_that_sampling_ignores_stops_the_bootstrap_and_not_the_analysis(sim, eta, tmp_path):
    def observe(data, eta):
        numpyro.sample("y", dist.RightCensoredDistribution(dist.Exponential(jnp.exp(eta)), data.y >= 9), obs=data.y)

    data = sim.data.assign(y=np.minimum(np.random.default_rng(0).exponential(np.exp(-eta)), 9))
    result = lgmm.analyze(sim.formula, data, components=1, model=model_with(observe), posterior=False)
    result.write(tmp_path)
    assert "expected" not in result.centers and any("no standardized ratios" in note for note in result.notes)
    with pytest.raises(lgmm.InputError, match="do not follow its own likelihood"):
        lgmm.order_test(result.fit, bootstrap=3, starts=2, taus=[0.5])


@pytest.mark.may_warn("mean outcome falls")
def test_a_flags_direction_is_the_outcomes_when_the_mean_falls_with_gamma(sim, two, tmp_path):
    fit = lgmm.fit(sim.formula, sim.data, 2, model=model_with(lambda data, eta: logit(data, -eta)))
    fit.save(tmp_path / "fit.json")
    assert any("falls as gamma rises" in note for note in fit.notes)
    for rule, source in ((lgmm.screen, lgmm.load(tmp_path / "fit.json")), (partial(lgmm.exceedance, ratio=2), fit)):
        assert rule(source, higher_is="worse")["direction"].equals(rule(two, higher_is="worse")["direction"])


def test_an_offset_that_the_model_ignores_is_refused(sim):
    with pytest.raises(lgmm.InputError, match="never reads data.offset"):
        lgmm.fit("y ~ x1 + offset(x2) + (1 | center)", sim.data, 1, model=model_with(logit))


@pytest.mark.slow
def test_a_column_can_be_a_binomials_totals(sim, one):
    model = model_with(lambda data, eta: numpyro.sample("y", dist.Binomial(data.n, logits=eta), obs=data.y))
    fit = lgmm.fit(sim.formula, sim.data.assign(n=1), 1, model=model)
    assert fit.loglik == pytest.approx(one.loglik)
    assert fit.simulate().outcome.max() == 1


def test_a_link_the_wrong_way_round_is_refused(sim):
    with pytest.raises(lgmm.InputError, match="wrong way round"):
        lgmm.fit(sim.formula, sim.data, 1, link=jax.scipy.special.logit)


def test_a_column_named_trials_is_not_mistaken_for_the_formulas(sim):
    model = model_with(lambda data, eta: numpyro.sample("y", dist.Binomial(data.trials, logits=eta), obs=data.y))
    with pytest.raises(lgmm.InputError, match=r"write data\['trials'\]"):
        lgmm.fit(sim.formula, sim.data.assign(trials=3), 1, model=model)


@pytest.mark.slow
def test_a_hierarchical_prior_that_collapses_is_refused(sim):
    def model(data, components):
        prior = dist.Normal(0, numpyro.sample("scale", dist.HalfNormal(1)))
        with_priors(model_with(logit), {"beta": prior})(data, components)

    for x1, x2 in np.random.default_rng(0).normal(size=(4, 2, len(sim.data))):  # the ascent fails in different ways
        with pytest.raises(lgmm.InputError, match="no finite maximum"):
            lgmm.fit(sim.formula, sim.data.assign(x1=x1, x2=x2), 1, model=model)
