"""Ranks, reliability, direct rates and the conventional rules."""

import numpy as np
import pandas as pd
import pytest
from oracle import BRISTOL, TOTALS
from scipy import special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.view import view_of


@pytest.fixture(scope="module")
def gaussian():
    sim = lgmm.simulate("model0", centers=200, sizes=np.tile([3, 30], 100), family="gaussian")
    return sim, lgmm.fit(sim.formula, sim.data, 1, family="gaussian")


def test_ranks_are_those_of_the_normal_posteriors_and_cover_the_truth(gaussian):
    sim, fit = gaussian
    table, truth = lgmm.ranks(fit), sim.centers["gamma"].rank()
    draws = np.random.default_rng(0).normal(fit.centers["gamma"], fit.centers["gamma_sd"], (8000, 200))
    places = stats.rankdata(draws, axis=1)
    np.testing.assert_array_equal(table["rank"], fit.centers["gamma"].rank())
    np.testing.assert_allclose(table["p_highest_tenth"], (places > 180).mean(axis=0), atol=0.035)
    np.testing.assert_allclose(table["p_lowest_tenth"], (places <= 20).mean(axis=0), atol=0.035)
    assert np.abs(table[["lower", "upper"]].T - np.quantile(places, [0.025, 0.975], axis=0)).mean(axis=None) < 1.5
    assert 0.91 < truth.between(table["lower"], table["upper"]).mean() < 0.99


def test_ranks_from_draws_are_near_the_plug_in_ones(two, draws):
    assert (lgmm.ranks(draws) - lgmm.ranks(two))[["rank", "lower", "upper"]].abs().mean(axis=None) < 1


@pytest.mark.may_warn("Sampling was skipped")
def test_reliability_is_the_textbook_ratio(gaussian):
    sim, fit = gaussian
    between, within = fit.mixture.loc[1, "sd"] ** 2, fit.parameters.loc["dispersion", "estimate"] ** 2
    result = lgmm.analyze(sim.formula, sim.data, family="gaussian", components=1, posterior=False)
    np.testing.assert_allclose(result.centers["reliability"], between / (between + within / fit.centers["size"]), 1e-4)
    assert result.conventional is None
    with pytest.raises(lgmm.InputError, match="counts and events only"):
        lgmm.conventional_rules(fit)


def test_the_direct_rate_treats_everyones_patients(sim, two):
    linear = (sim.data[["x1", "x2"]] @ two.coefficients["estimate"]).to_numpy()
    table = lgmm.standardized_ratios(two)
    rate, upper = (special.expit(linear + two.centers[[end]].to_numpy()).mean(axis=1) for end in ("gamma", "upper"))
    np.testing.assert_allclose(table["direct_rate"], rate, rtol=1e-6)
    assert (table["direct_rate_upper"] - upper).between(0, 2e-4).all()  # the doubt about the population's mean


def test_the_conventional_rules_by_hand():
    table, (_, deaths, operations) = lgmm.conventional_rules(lgmm.fit(TOTALS, BRISTOL, 1)), BRISTOL.to_numpy().T
    rate = deaths.sum() / operations.sum()
    above = stats.binom.pmf(np.arange(42, 144), 143, rate).sum() + stats.binom.pmf(41, 143, rate) / 2
    assert table.loc[1, "exact_p_value"] == pytest.approx(2 * above, rel=1e-4)

    errors = 1 / (2 * np.sqrt(operations))
    z, w = (np.arcsin(np.sqrt(deaths / operations)) - np.arcsin(np.sqrt(rate))) / errors, errors**-2
    phi = np.mean(np.clip(z, *np.percentile(z, [10, 90])) ** 2)
    between = (12 * phi - 11) / (w.sum() - (w**2).sum() / w.sum())
    np.testing.assert_allclose(table["overdispersed_z"], z * errors / np.sqrt(errors**2 + between), rtol=1e-4)

    ratio = stats.gamma(deaths + 2, scale=1 / (rate * operations + 2))
    np.testing.assert_allclose(table["srtr_ratio"], (deaths + 2) / (rate * operations + 2), rtol=1e-5)
    np.testing.assert_allclose(ratio.cdf(table["srtr_upper"]), 0.975, rtol=1e-4)
    np.testing.assert_array_equal(table["srtr_flagged"], (ratio.sf(1.2) > 0.75) | (ratio.sf(2.5) > 0.1))
    assert table.index[table["funnel_flagged"]].tolist() == [1]


def test_an_offset_can_be_the_benchmark_and_thresholds_can_change():
    counts = pd.DataFrame({"center": range(5), "observed": [0, 9, 14, 30, 22], "expected": [3.0, 10, 12, 15, 20]})
    fit = lgmm.fit("observed ~ offset(log(expected)) + (1 | center)", counts, 1, family="poisson")
    table = lgmm.conventional_rules(fit, benchmark="offset", coverage=0.95, srtr_thresholds=[(1.0, 0.6)])
    np.testing.assert_allclose(table["expected"], counts["expected"])
    assert table["exact_p_value"].iloc[0] == pytest.approx(np.exp(-3))
    assert table["funnel_flagged"].tolist() == [True, False, False, True, False]
    assert table["srtr_flagged"].tolist() == [False, False, True, True, True]
    with pytest.raises(lgmm.InputError, match="needs counts with offset"):
        lgmm.conventional_rules(lgmm.fit(TOTALS, BRISTOL, 1), benchmark="offset")


@pytest.mark.parametrize(("low", "high"), [(0.3, 3), (3, 6)])
@pytest.mark.may_warn("no detectable variation")
def test_the_overdispersed_rule_takes_square_roots_and_keeps_its_rate_with_small_counts(low, high):
    rng = np.random.default_rng(0)
    expected = rng.uniform(low, high, 3000)
    counts = {"center": range(3000), "y": (y := rng.poisson(expected)), "expected": expected}
    fit = lgmm.fit("y ~ offset(log(expected)) + (1 | center)", counts, 1, family="poisson")
    table, w = lgmm.conventional_rules(fit, benchmark="offset"), 4 * expected
    z = 2 * (np.sqrt(y) - np.sqrt(expected))
    between = max(0, ((np.clip(z, *np.percentile(z, [10, 90])) ** 2).sum() - 2999) / (w.sum() - w @ w / w.sum()))
    np.testing.assert_allclose(table["overdispersed_z"], z / np.sqrt(1 + w * between))
    assert table["overdispersed_flagged"].sum() <= stats.binom.ppf(0.999, 3000, 0.002)


def test_a_centre_with_no_cases_has_no_rank():
    table = {"hospital": range(6), "deaths": [0, 3, 9, 5, 14, 0], "operations": [0, 50, 50, 50, 50, 0]}
    found = lgmm.ranks(lgmm.fit("cbind(deaths, operations - deaths) ~ (1 | hospital)", table, 1))
    np.testing.assert_array_equal(found["rank"], [np.nan, 1, 3, 2, 4, np.nan])


@pytest.mark.may_warn("not fixed by the data")
def test_a_component_that_the_data_do_not_place_adds_no_reliability():
    rng = np.random.default_rng(0)
    expected = rng.uniform(2, 12, 200)
    table = {
        "site": range(200),
        "e": expected,
        "y": rng.poisson(expected * rng.lognormal(0, 0.2, 200)) * (expected % 1 > 0.06),
    }
    one, two = (lgmm.fit("y ~ offset(log(e)) + (1 | site)", table, count, family="poisson") for count in (1, 2))
    assert "not fixed by the data" in " ".join(two.notes)
    np.testing.assert_allclose(view_of(two).reliability, view_of(one).reliability)


@pytest.mark.may_warn("Sampling was skipped", "no detectable variation", "Take more draws")
@pytest.mark.parametrize("posterior", [False, True])
@pytest.mark.parametrize(
    ("cases", "events"), [(20000, [1200, 1600, 2000, 2800, 3200, 4000]), (200, [16, 19, 20, 21, 22, 24])]
)
@pytest.mark.slow
def test_a_rates_interval_lies_between_that_of_all_the_cases_and_that_of_its_own(cases, events, posterior):
    """So a large centre's is its own, whatever the doubt about the typical centre; and an sd of 0 leaves a width."""
    table = pd.DataFrame({"site": range(6), "n": cases, "y": events})
    found = lgmm.analyze("cbind(y, n - y) ~ (1 | site)", table, components=1, posterior=posterior).centers
    rate, width = found["direct_rate"], found["direct_rate_upper"] - found["direct_rate_lower"]
    shares = width / (2 * 1.96 * np.sqrt(rate * (1 - rate) / cases))
    assert shares.between(0.93 if cases > 200 else 0.97 * 6**-0.5, 1.07).all()


@pytest.mark.may_warn("Take more draws")
@pytest.mark.slow
def test_a_rates_interval_is_that_of_the_rate_in_each_draw():
    """The mean of x by row is far from its mean by case, so the doubt about beta bears on the rate."""
    rng = np.random.default_rng(0)
    site, x = np.divmod(np.arange(60), 5)
    table = pd.DataFrame({"site": site, "x": x, "n": np.where(x == 0, 3000, 4)})
    table["y"] = rng.binomial(table["n"], special.expit(rng.normal(-1, 0.5, 12)[site] + 0.2 * x))
    draws = lgmm.sample_posterior(lgmm.fit("cbind(y, n - y) ~ x + (1 | site)", table, 1), chains=2, draws=500)
    gamma, beta = (np.concatenate(draws.idata.posterior[name].values) for name in ("gamma", "beta"))
    rates = special.expit(gamma[..., None] + beta[..., None] * x) @ table["n"].to_numpy() / table["n"].sum()
    found = lgmm.standardized_ratios(draws)[["direct_rate_lower", "direct_rate_upper"]]
    np.testing.assert_allclose(found.T, np.quantile(rates, [0.025, 0.975], axis=0), atol=5e-4)
