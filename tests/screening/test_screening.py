import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import brute_force
from scipy import optimize, special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.posterior.lfdr import step_up


def test_the_papers_three_centres_are_all_flagged():
    assert step_up(np.array([0.0736, 0.9, 0.0013, 0.0061]), 0.05).tolist() == [True, False, True, True]


@given(
    st.lists(st.sampled_from([0, 0.01, 0.04, 0.07, 0.2, 0.5, 1]), min_size=1, max_size=30),
    st.sampled_from([0.013, 0.051, 0.207]),
)
def test_step_up_is_the_largest_threshold_rule_within_the_rate(errors, fdr):
    errors = np.array(errors, float)
    allowed = [t for t in errors if errors[errors <= t].mean() <= fdr + 1e-12]
    np.testing.assert_array_equal(step_up(errors, fdr), errors <= max(allowed, default=-1))


def by_brute_force(data, beta, mixture):
    """The chance of the first component."""
    return brute_force(data["y"], data[["x1", "x2"]] @ beta, data["center"], mixture)[2][:, 0]


def test_lfdr_of_each_draw_and_their_mean_match_brute_force(sim, two, draws):
    data = sim.data[sim.data["center"].isin(lgmm.screen(two)["lfdr"].sub(0.5).abs().nsmallest(4).index)]
    posterior, labels = draws.idata.posterior, data["center"].unique()
    for draw in (0, 333, 999):
        at = posterior.isel(chain=1, draw=draw)
        exact = by_brute_force(data, at["beta"].values, [at[site].values for site in ("weights", "means", "sds")])
        np.testing.assert_allclose(at["lfdr"].sel(center=labels), exact, atol=0.01)
    np.testing.assert_allclose(lgmm.screen(draws)["lfdr"], posterior["lfdr"].mean(("chain", "draw")), atol=1e-5)


def test_flags_and_their_words(sim, two, draws):
    for source in (two, draws):
        table = lgmm.screen(source, null=1)
        assert table["flagged"][sim.centers["component"] == 2].all()
        assert table["lfdr"][table["flagged"]].mean() <= 0.05
        np.testing.assert_allclose(lgmm.screen(source, null=[2])["lfdr"], 1 - table["lfdr"], atol=1e-9)
    exact = by_brute_force(sim.data, two.coefficients["estimate"], two.mixture[["weight", "mean", "sd"]].to_numpy().T)
    np.testing.assert_allclose(lgmm.screen(two)["lfdr"], exact, rtol=0, atol=1e-5)
    assert set(lgmm.screen(two)["direction"]) == {"", "higher"}
    assert set(lgmm.screen(two, higher_is="worse")["direction"]) == {"", "worse"}
    assert set(lgmm.screen(two, null=2, higher_is="worse")["direction"]) == {"", "better"}


@pytest.mark.parametrize("options", [{"null": 0}, {"null": [1, 2]}, {"null": []}, {"fdr": 5}, {"higher_is": "good"}])
def test_bad_options(two, options):
    with pytest.raises(lgmm.InputError, match=next(iter(options))):
        lgmm.screen(two, **options)


def test_one_component_flags_nobody_and_says_so(one):
    with pytest.warns(lgmm.AnalysisWarning, match="no lFDR"):
        table = lgmm.screen(one)
    assert len(table) == 60 and table["lfdr"].isna().all() and not table["flagged"].any()


def test_exceedance_and_differences_match_the_normal_posterior():
    sim = lgmm.simulate("model0", centers=30, sizes=10, family="gaussian")
    fit = lgmm.fit(sim.formula, sim.data, 1, family="gaussian")
    deviation, sd = fit.centers["gamma"] - fit.mixture.loc[1, "mean"], fit.centers["gamma_sd"]
    table = lgmm.exceedance(fit, difference=0.2)
    np.testing.assert_allclose(table["p_above"], stats.norm.sf(0.2, deviation, sd), atol=1e-4)
    np.testing.assert_allclose(table["p_below"], stats.norm.cdf(-0.2, deviation, sd), atol=1e-4)
    assert table["flagged"].any() and ((table["direction"] == "higher") == (table["flagged"] & (deviation > 0))).all()
    np.testing.assert_allclose(lgmm.standardized_ratios(fit)["smoothed_difference"], deviation)
    with pytest.raises(lgmm.InputError, match="as a difference"):
        lgmm.exceedance(fit, ratio=1.25)


@pytest.mark.may_warn("within Monte Carlo error")
def test_exceedance_from_draws_is_near_the_plug_in_one(two, draws):
    np.testing.assert_allclose(
        lgmm.exceedance(draws, ratio=1.25)["p_above"], lgmm.exceedance(two, ratio=1.25)["p_above"], atol=0.1
    )


def test_standardized_ratios_follow_their_definitions(sim, two):
    table, data = lgmm.standardized_ratios(two), sim.data
    weights, means, sds = two.mixture[["weight", "mean", "sd"]].to_numpy().T
    median = optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sds) - 0.5, -9, 9)
    typical = special.expit(data[["x1", "x2"]] @ two.coefficients["estimate"] + median)
    expected, predicted = (part.groupby(data["center"]).sum() for part in (typical, two.predict(data)))
    np.testing.assert_allclose(table["expected"], expected)
    np.testing.assert_allclose(table["observed_ratio"], data.groupby("center")["y"].sum() / expected)
    np.testing.assert_allclose(table["standardized_rate"], np.minimum(predicted / expected * data["y"].mean(), 1))
    interval = stats.binomtest(int(table.loc[1, "observed"]), 40).proportion_ci()
    np.testing.assert_allclose(
        table.loc[1, ["observed_ratio_lower", "observed_ratio_upper"]], 40 * np.array(interval) / expected[1], rtol=1e-6
    )
    assert table["smoothed_ratio"].between(table["smoothed_ratio_lower"], table["smoothed_ratio_upper"]).all()


@pytest.mark.parametrize(
    ("family", "parameters"),
    [("poisson", {}), ("negative_binomial", {"dispersion": 0.5}), ("gamma", {"dispersion": 0.5})],
)
@pytest.mark.slow
def test_observed_ratio_intervals_cover_the_true_ratio(family, parameters):
    sim = lgmm.simulate(
        "model0", means=[1], centers=400, sizes=15, beta=[0.3, 0.3], family=family, parameters=parameters
    )
    fit = lgmm.fit(sim.formula, sim.data, 1, family=family)
    table, truth = lgmm.standardized_ratios(fit), np.exp(sim.centers["gamma"] - fit.mixture.loc[1, "mean"])
    assert 0.9 < truth.between(table["observed_ratio_lower"], table["observed_ratio_upper"]).mean() < 0.99


@pytest.mark.parametrize("family", ["negative_binomial", "gamma"])
def test_observed_ratio_intervals_cover_high_and_low_centres_alike_even_for_whole_amounts(family):
    options = {"means": [5], "sds": [1], "centers": 600, "sizes": 10, "parameters": {"dispersion": 0.3}}
    sim = lgmm.simulate("model0", beta=[0.3, 0.3], family=family, **options)
    fit = lgmm.fit(sim.formula, sim.data.assign(y=np.ceil(sim.data["y"])), 1, family=family)
    table, truth = lgmm.standardized_ratios(fit), np.exp(sim.centers["gamma"] - fit.mixture.loc[1, "mean"])
    covered = truth.between(table["observed_ratio_lower"], table["observed_ratio_upper"])
    assert covered.groupby(truth > 1).mean().between(0.91, 0.99).all()


def test_the_reference_stays_one_group_when_two_weigh_the_same():
    sim = lgmm.simulate(weights=[1], means=[-1.5], sds=[0.4], centers=60, sizes=40)
    mirrored = (sim.data["center"] > 31).astype(int)
    data = sim.data.assign(y=sim.data["y"] ^ mirrored, **sim.data[["x1", "x2"]].mul(1 - 2 * mirrored, axis=0))
    draws = lgmm.sample_posterior(lgmm.fit(sim.formula, data, 2))
    assert 0.2 < (draws.idata.posterior["weights"].sel(component=1) > 0.5).mean() < 0.8
    with pytest.warns(lgmm.AnalysisWarning, match="weigh about the same"):
        table = lgmm.screen(draws)
    assert table["flagged"].loc[32:].all() and (table["lfdr"].loc[:31] > 0.5).all()


def test_an_outlying_group_does_not_put_ordinary_centres_beyond_the_margin():
    sim = lgmm.simulate(weights=[0.8, 0.2], means=[-1.5, 1.5], sds=[0.05, 0.05], centers=40, sizes=200)
    flagged = lgmm.exceedance(lgmm.fit(sim.formula, sim.data, 2), ratio=1.25)["flagged"]
    assert flagged[sim.centers["component"] == 2].all() and flagged[sim.centers["component"] == 1].sum() <= 1


def test_a_count_rate_is_for_one_unit_of_exposure():
    sim = lgmm.simulate(
        "model0", sds=[0.1], beta=[0, 0], centers=30, sizes=30, family="poisson", columns={"offset": np.log(50)}
    )
    rates = lgmm.standardized_ratios(lgmm.fit(sim.formula, sim.data, 1, family="poisson"))["standardized_rate"]
    np.testing.assert_allclose(rates, np.exp(sim.centers["gamma"]), rtol=0.2)


def test_ratios_from_draws_use_the_posterior_throughout(sim, draws):
    """Mixing in the MAP's typical centre goes wrong by any amount when the two are far apart."""
    beta, gamma = (draws.idata.posterior[name].values.mean(axis=(0, 1)) for name in ("beta", "gamma_mean"))
    eta = sim.data[["x1", "x2"]] @ beta + gamma[sim.data["center"] - 1]
    predicted = special.expit(eta).groupby(sim.data["center"]).sum()
    np.testing.assert_allclose(lgmm.standardized_ratios(draws)["predicted"], predicted)


@pytest.mark.parametrize(("offset", "term"), [("log(expected)", "log(sum(expected))"), ("z", "log(sum(exp(z)))")])
@pytest.mark.may_warn("Larger centres tend", "Sampling was skipped")
@pytest.mark.slow
def test_a_trend_with_size_suggests_the_plain_term(offset, term):
    expected = np.geomspace(20, 2000, 40)
    counts = np.random.default_rng(0).poisson(expected**1.2 * np.exp(0.1 * np.sin(np.arange(40))))
    table = {"site": range(40), "y": counts, "expected": expected, "z": np.log(expected)}
    formula = f"y ~ offset({offset}) + (1 | site)"
    assert f'"{term}"' in " ".join(lgmm.analyze(formula, table, components=1, family="poisson", posterior=False).notes)
    assert lgmm.fit(formula, table, 1, family="poisson", center_terms=term).center_coefficients["z"].iloc[0] > 5
