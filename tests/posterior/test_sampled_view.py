"""What a model that can only be sampled expects of its centres, and its report."""

import json

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.options import Options
from lgmm_ppl.fitting.prepare import prepare
from lgmm_ppl.fitting.view import view_of

pytestmark = pytest.mark.may_warn("effective draws", "chains disagree", "diverged", "not rerun", "was chosen for")


@pytest.fixture(scope="module")
def rated():
    """Each of 12 sites has its own mix of 6 raters, who differ."""
    rng = np.random.default_rng(0)
    site = np.arange(600) // 50
    rater = (site // 2 + rng.integers(3, size=600)) % 6
    x = rng.normal(5, 2, 600)
    chance = expit(0.3 * (x - 5) + rng.normal(0, 0.7, 12)[site] + np.linspace(-1.5, 1.5, 6)[rater])
    return pd.DataFrame({"site": site, "rater": rater, "x": x, "y": rng.binomial(1, chance)})


@pytest.fixture(scope="module")
def result(rated):
    return lgmm.analyze("y ~ x + (1 | rater) + (1 | site)", rated, center="site", components=1, draws=200)


@pytest.mark.slow
def test_crossed_effects_count_as_case_mix(rated, result):
    mean = {name: np.asarray(x).mean(axis=(0, 1)) for name, x in result.draws.idata.posterior.items()}
    others = mean["beta"] * rated["x"] + mean["effect(1 | rater)"][rated["rater"]]
    for column, gamma in (("expected", mean["means"]), ("predicted", mean["gamma"][rated["site"]])):
        np.testing.assert_allclose(result.centers[column], expit(others + gamma).groupby(rated["site"]).sum(), 1e-6)


def test_predictions_are_those_of_the_draws_and_a_new_level_widens_them(result):
    drawn = {name: np.concatenate(np.asarray(x)) for name, x in result.draws.idata.posterior.items()}
    link = 4 * drawn["beta"][:, 0] + drawn["gamma"][:, 3] + drawn["effect(1 | rater)"][:, 2]
    new = pd.DataFrame({"x": 4, "site": 3, "rater": [2, 99]})
    with pytest.warns(lgmm.AnalysisWarning, match=r"1 of 2 rows .* new levels of 'rater' \('99'\)"):
        found = result.draws.predict(new)
    assert found.loc[0, "mean"] == pytest.approx(expit(link).mean())
    assert result.draws.predict(new[:1], "link").loc[0, "mean"] == pytest.approx(link.mean())
    known, unknown = found["upper"] - found["lower"]
    assert unknown > 1.5 * known


@pytest.mark.slow
def test_the_verdict_says_where_centres_with_slopes_are_compared():
    sim = lgmm.simulate("model0", centers=12, sizes=20, family="gaussian")
    result = lgmm.analyze("y ~ x1 + x2 + (x1 | center)", sim.data, family="gaussian", components=1, draws=200)
    assert "The effect of x1 differs between centres. Grades, ranks and estimates compare them where it is 0" in str(
        result
    )


def test_the_report_says_what_was_not_tested_and_removes_an_earlier_fit(rated, result, tmp_path):
    with pytest.warns(lgmm.AnalysisWarning, match="Sampling was skipped"):
        lgmm.analyze("y ~ x + (1 | site)", rated, components=1, posterior=False).write(tmp_path)
    result.write(tmp_path)
    facts = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert "outlier test does not apply" in facts["conclusion"][1] and facts["loglik"] is None
    assert "(1 | rater)" in facts["formula"] and not (tmp_path / "fit.json").exists()


def test_rows_are_replicated_given_the_effects_so_arviz_can_leave_each_out():
    sim = lgmm.simulate("model0", centers=12, sizes=20, family="gaussian")
    draws = lgmm.sample("y ~ x1 + x2 + (x1 | center)", sim.data, family="gaussian", draws=200)
    if az.__version__.startswith("0."):
        pit = az.loo_pit(draws.idata, y="y_by_row")
    else:
        pit = az.loo_pit(draws.idata)["y_by_row"]
    assert stats.kstest(pit, "uniform").pvalue > 0.05
    np.testing.assert_allclose(draws.idata.observed_data["y"], sim.data.groupby("center")["y"].mean())
    assert draws.predictive_check()["p_value"].between(0.02, 0.98).all()


def skewed(data, components):
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(components)))
    means = numpyro.sample("means", dist.Normal(np.zeros(components), 5))
    sds = numpyro.sample("sds", dist.HalfNormal(np.full(components, 2.0)))
    with numpyro.plate("center", data.n_centers):
        gamma = numpyro.sample("gamma", dist.Gumbel(means[0], sds[0]))
    numpyro.sample("y", dist.Normal(gamma[data.center], weights[0]), obs=data.y)


@pytest.mark.slow
def test_the_typical_centre_is_the_median_of_the_models_own_law():
    sim = lgmm.simulate("model0", centers=12, sizes=20, family="gaussian")
    draws = lgmm.sample("y ~ (1 | center)", sim.data, model=skewed, draws=200)
    mean, sd = draws.parameters.loc[["mean[1]", "sd[1]"], "mean"]
    assert view_of(draws).typical.mean() == pytest.approx(stats.gumbel_r(mean, sd).median(), abs=1e-3)


@pytest.mark.parametrize("option", [{"fixed": {"x": 0}}, {"start": {"x": 0}}, {"method": "paper"}, {"se": "scores"}])
def test_an_option_of_the_point_estimate_is_refused(rated, option):
    with pytest.raises(lgmm.InputError, match=f"cannot honour '{next(iter(option))}'"):
        lgmm.sample("y ~ x + (1 | site) + (1 | rater)", rated, **option)


def test_replicates_of_a_model_with_no_site_y_are_refused_before_sampling(rated):
    model = numpyro.handlers.scope(
        lambda data, gamma: numpyro.sample("y", dist.Normal(gamma[data.center]), obs=data.y), "own"
    )

    def renamed(data, components):
        with numpyro.handlers.block(hide=["y"]), numpyro.handlers.trace() as sites:
            skewed(data, components)
        model(data, sites["gamma"]["value"])

    with pytest.raises(lgmm.InputError, match="predictive needs the model to observe data.y in a site named 'y'"):
        lgmm.sample("x ~ (1 | site)", rated, model=renamed, predictive=10)


def test_a_mistyped_centre_is_named_as_such(rated):
    with pytest.raises(lgmm.InputError, match="must be a grouping with a random intercept. Those are: 'site'"):
        lgmm.analyze("y ~ x + (1 | site)", rated, center="sit", posterior=False)


def test_a_slope_has_lme4s_columns_or_is_refused(rated):
    table = rated.assign(arm=np.where(rated["x"] > 5, "a", "b"), year=2000 + rated["rater"])

    def prepared(effects):
        return prepare(f"y ~ arm + {effects}", table, Options.of(), 1, is_sampled=True)

    [_, slopes] = prepared("(1 | site) + (0 + arm | rater)").design.slopes
    assert len(slopes.columns) == 2
    assert "year lies far from 0" in prepared("(year | site)").design.notes[-1]
    with pytest.raises(lgmm.InputError, match="does not mean here what it does in lme4"):
        prepared("(arm || site)")
