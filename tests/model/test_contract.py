import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from oracle import assert_meets_contract
from scipy import stats

import lgmm_ppl as lgmm
from models import paper


def model_with(observe, component=dist.Normal, beta_scale=lambda data: 1e4):
    """A model whose last lines are `observe(data, beta, gamma, means)`."""

    def model(data, components):
        beta = numpyro.sample("beta", dist.Normal(0, beta_scale(data)).expand([data.X.shape[1]]))
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(components)))
        means = numpyro.sample("means", dist.Normal(0, 1e4).expand([components]))
        sds = numpyro.sample("sds", dist.HalfNormal(1e4).expand([components]))
        with numpyro.plate("center", data.n_centers):
            gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), component(means, sds)))
        observe(data, beta, gamma, means)

    return model


def logit(data, eta):
    numpyro.sample("y", dist.Bernoulli(logits=eta), obs=data.y)


def usual(data, beta, gamma, _):
    logit(data, data.X @ beta + gamma[data.center])


BROKEN = {
    "observes nothing": model_with(lambda *_: None),
    "'label' is discrete": model_with(
        lambda d, b, g, m: (numpyro.sample("label", dist.Bernoulli(0.5)), usual(d, b, g, m))
    ),
    "another centre's gamma": model_with(lambda d, b, g, _: logit(d, d.X @ b + g[d.center] - g.mean())),
    "does not depend on gamma": model_with(lambda d, b, *_: logit(d, d.X @ b)),
    "'means' directly": model_with(lambda d, b, g, m: logit(d, d.X @ b + g[d.center] + m[0])),
    "other rows": model_with(lambda d, b, g, _: logit(d, (d.X - d.X.mean(0)) @ b + g[d.center])),
    "other than 'y' depends on gamma": model_with(
        lambda d, b, g, m: (numpyro.factor("extra", g.sum()), usual(d, b, g, m))
    ),
    "each row or centre": model_with(
        lambda d, b, g, _: logit(d, g[d.center] + numpyro.sample("e", dist.Normal().expand(d.y.shape)))
    ),
    "location": model_with(usual, lambda means, sds: dist.Normal(2 * means, sds)),
    "numpyro.param": model_with(lambda d, b, g, _: logit(d, numpyro.param("p", 1.0) * g[d.center])),
    "ZeroDivisionError": lambda data, components: 1 / 0,
    "no column 'dose'": model_with(lambda d, b, g, _: logit(d, d.dose + g[d.center])),
}


@pytest.mark.parametrize("reason", BROKEN)
def test_a_broken_model_is_refused_with_the_reason(sim, reason):
    with pytest.raises(lgmm.InputError, match=reason):
        lgmm.fit(sim.formula, sim.data, model=BROKEN[reason])


@pytest.mark.slow
def test_the_papers_model_written_by_hand_gives_the_built_in_numbers(sim, two):
    own = lgmm.fit(sim.formula, sim.data, 2, model=paper.model)
    for table in ("coefficients", "mixture", "centers"):
        np.testing.assert_allclose(getattr(own, table), getattr(two, table), atol=1e-8)
    ours, built_in = lgmm.order_test(own, starts=20), lgmm.order_test(two, starts=20)
    assert (ours.statistic, ours.p_value) == pytest.approx((built_in.statistic, built_in.p_value), abs=1e-6)


@pytest.mark.slow
def test_a_model_that_picks_columns_and_reads_the_data_in_its_prior(sim):
    """No shortcut through X @ beta applies, and the prior differs between the real rows and any stand-in."""
    model = model_with(
        lambda d, b, g, _: logit(d, d.X[:, 0] * b[0] + d.X[:, 1] * b[1] + g[d.center]),
        beta_scale=lambda d: 240 / len(d.y),
    )
    own = lgmm.fit(sim.formula, sim.data, 1, model=model)
    expected = lgmm.fit(sim.formula, sim.data, 1, priors={"beta": dist.Normal(0, 0.1)})
    np.testing.assert_allclose(own.coefficients, expected.coefficients, atol=1e-4)


@pytest.mark.slow
def test_a_model_that_changes_is_not_served_from_the_cache(sim):
    scales = [10.0]
    model = model_with(usual, beta_scale=lambda _: scales[0])
    loose = lgmm.fit(sim.formula, sim.data, 1, model=model)
    scales[0] = 0.01
    assert (
        lgmm.fit(sim.formula, sim.data, 1, model=model).coefficients["estimate"].max()
        < loose.coefficients["estimate"].min() / 5
    )


@pytest.mark.slow
def test_a_likelihood_that_is_not_log_concave():
    """Under Cauchy errors, one centre has two modes, and one lies far beyond its component's range."""
    model = model_with(lambda d, b, g, _: numpyro.sample("y", dist.Cauchy(d.X @ b + g[d.center], 0.5), obs=d.y))
    sim = lgmm.simulate(weights=[1], means=[0], sds=[0.5], centers=300, sizes=[40, 40, *[4] * 298], model=model)
    data = sim.data.assign(y=sim.data["y"] + np.pad([-2, 2] * 20 + [14] * 40, (0, 4 * 298)))
    assert_meets_contract(
        lgmm.fit(sim.formula, data, 1, model=model), data, lambda y, eta: stats.cauchy.logpdf(y, eta, 0.5)
    )
