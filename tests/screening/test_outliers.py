import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import BRISTOL, TOTALS
from scipy import special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.likelihood.tails import Tails, tabulated
from lgmm_ppl.screening.usual.scale import scale_of
from lgmm_ppl.screening.usual.tails import Evidence, tail_test, with_other_curve
from models import paper


@pytest.fixture(scope="module")
def bristol():
    return lgmm.outliers(lgmm.fit(TOTALS, BRISTOL, 1), higher_is="worse")


def test_bristol_alone_is_flagged(bristol):
    assert bristol["direction"].tolist() == ["worse"] + [""] * 11
    assert bristol["p_value"].iloc[0] == pytest.approx(0.00146, rel=0.05)  # as by a separate plain lattice
    assert bristol["flagged"].equals(bristol["q_value"] <= 0.05)


def test_counting_survivors_mirrors_the_result(bristol):
    mirrored = lgmm.outliers(lgmm.fit("cbind(operations - deaths, deaths) ~ (1 | hospital)", BRISTOL, 1))
    np.testing.assert_allclose(mirrored["p_value"], bristol["p_value"], rtol=0.01)
    assert mirrored["direction"].iloc[0] == "lower"


def test_patients_give_the_same_as_their_totals(bristol):
    rows = BRISTOL.loc[BRISTOL.index.repeat(BRISTOL["operations"])]
    rows["died"] = rows.groupby("hospital").cumcount().to_numpy() < rows["deaths"].to_numpy()
    found = lgmm.outliers(lgmm.fit("died ~ (1 | hospital)", rows, 1))
    np.testing.assert_allclose(found["p_value"], bristol["p_value"], rtol=1e-3)


def test_the_number_of_components_and_who_wrote_the_model_change_nothing(sim, one, two):
    for fit in (two, lgmm.fit(sim.formula, sim.data, 1, model=paper.model)):
        np.testing.assert_allclose(lgmm.outliers(fit)["p_value"], lgmm.outliers(one)["p_value"], rtol=1e-6)


def normal_scores(centers):
    """Centre means at the exact quantiles of a standard normal, from 8 rows each."""
    sim = lgmm.simulate("model0", sds=[0], beta=[0, 0], centers=centers, sizes=8, family="gaussian")
    z, y = stats.norm.ppf((np.arange(centers) + 0.5) / centers), sim.data["y"]
    return sim.formula, sim.data.assign(y=y - y.groupby(sim.data["center"]).transform("mean") + z.repeat(8)), z


def test_with_many_centres_the_p_value_is_the_normal_tail_in_any_units():
    formula, data, z = normal_scores(600)
    found, rescaled = (
        lgmm.outliers(lgmm.fit(formula, table, 1, family="gaussian"))
        for table in (data, data.assign(y=5e4 + 300 * data["y"]))
    )
    np.testing.assert_allclose(stats.norm.isf(found["p_value"] / 2), np.abs(z), rtol=0.03, atol=0.02)
    np.testing.assert_allclose(rescaled["p_value"], found["p_value"], rtol=1e-3)
    assert not found["flagged"].any()


def test_several_outliers_do_not_hide_each_other():
    formula, data, _ = normal_scores(40)
    data["y"] += 9 * data["center"].isin([18, 19, 20, 21])
    flagged = lgmm.outliers(lgmm.fit(formula, data, 1, family="gaussian"))["flagged"]
    assert flagged.index[flagged].tolist() == [18, 19, 20, 21]


def test_a_centre_with_no_events_is_judged_by_its_size():
    empty = pd.DataFrame({"hospital": [13, 14], "deaths": 0, "operations": [3, 400]})
    found = lgmm.outliers(lgmm.fit(TOTALS, pd.concat([BRISTOL, empty]), 1))
    assert found.loc[13, "p_value"] > 0.2 and found.loc[14, "direction"] == "lower"


def test_too_few_centres_flag_nobody_and_say_so():
    with pytest.warns(lgmm.AnalysisWarning, match="needs 4 centres"):
        assert not lgmm.outliers(lgmm.fit(TOTALS, BRISTOL.head(3), 1))["flagged"].any()


@pytest.mark.may_warn("Sampling was skipped")
def test_the_analysis_names_bristol_without_the_posterior(bristol):
    result = lgmm.analyze(TOTALS, BRISTOL, posterior=False, bootstrap=0)
    np.testing.assert_allclose(result.centers["outlier_q_value"], bristol["q_value"])
    assert str(result).startswith("1 of the 12 hospitals stands apart: hospital 1 (higher)")
    assert "1 higher (hospital 1)" in " ".join(str(result).split())
    study = lgmm.sensitivity(TOTALS, BRISTOL, {"one": {"components": 1}}, bootstrap=0)
    assert study.agreement["outlier_robust"].tolist() == [True] + [False] * 11


@pytest.mark.may_warn("Sampling was skipped", "no detectable variation")
@pytest.mark.parametrize("scale", [1, 10])
def test_the_result_said_to_be_needed_is_where_flags_begin(scale):
    """With a tenth of the operations, no result on the low side is enough."""
    table = BRISTOL.iloc[1:].assign(
        deaths=lambda t: t["deaths"] // scale, operations=lambda t: t["operations"] // scale
    )
    reach = lgmm.analyze(TOTALS, table, components=1, posterior=False).detectable
    is_median = table["operations"] == reach.trials

    def is_flagged(deaths):
        fit = lgmm.fit(TOTALS, table.assign(deaths=table["deaths"].mask(is_median, deaths)), 1)
        return lgmm.outliers(fit)["flagged"][is_median.to_numpy()].item()

    assert is_flagged(reach.highest) and not is_flagged(reach.highest - 1)
    assert np.isnan(reach.lowest) == (scale == 10)
    assert not is_flagged(np.nan_to_num(reach.lowest + 1))
    assert scale == 10 or is_flagged(reach.lowest)


@pytest.mark.may_warn("Sampling was skipped", "no detectable variation")
@pytest.mark.parametrize("outcome", ["cbind(y, n - y)", "cbind(n - y, y)"])
def test_the_result_said_to_be_needed_is_right_with_rare_events(outcome):
    table = pd.DataFrame({"site": range(15), "n": range(100, 115), "y": [1] + [0] * 14})
    reach = lgmm.analyze(f"{outcome} ~ (1 | site)", table, components=1, posterior=False).detectable
    needed = reach.highest if outcome.startswith("cbind(y") else reach.trials - reach.lowest
    for y in (needed - 1, needed):
        fit = lgmm.fit(f"{outcome} ~ (1 | site)", table.assign(y=table["y"].mask(table["n"] == reach.trials, y)), 1)
        assert lgmm.outliers(fit)["flagged"].any() == (y == needed)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
@pytest.mark.may_warn("no detectable variation")
def test_skewed_outcomes_in_small_centres_keep_the_error_rate(family):
    """A low centre's curve is nearly straight there, so nothing may be divided by its curvature."""
    options, p_values = {"family": family, "parameters": {"dispersion": 6}, "centers": 30, "sizes": 5}, []
    for seed in range(8):
        sim = lgmm.simulate("model0", means=[5], sds=[0.5], beta=[0.4], seed=seed, **options)
        p_values += lgmm.outliers(lgmm.fit(sim.formula, sim.data, 1, family=family))["p_value"].tolist()
    assert min(p_values) > 0.01 / len(p_values)


def of_totals(deaths, operations, **options):
    table = {"hospital": range(len(deaths)), "deaths": deaths, "operations": operations}
    return lgmm.outliers(lgmm.fit(TOTALS, table, 1, **options))


@pytest.mark.parametrize(("others", "own"), [(0, 25), (100, 75)])
def test_a_lone_outlier_among_centres_with_no_events_or_only_events(others, own):
    found = of_totals([others] * 19 + [own], [100] * 20)
    assert found["flagged"].tolist() == [False] * 19 + [True]
    assert found["q_value"].iloc[-1] == pytest.approx(0.005, rel=0.35)  # as by a separate plain lattice


@pytest.mark.may_warn("no detectable variation")
def test_centres_with_no_events_or_only_events_get_their_exact_mid_p_values():
    found = of_totals([2000] * 30 + [0, 1, 3], [10000] * 30 + [20, 1, 3])
    np.testing.assert_allclose(found["p_value"].iloc[30:], [0.8**20, 0.2, 0.2**3], rtol=0.02)


@pytest.mark.may_warn("no detectable variation")
def test_one_event_among_none_is_no_outlier():
    assert not of_totals([0] * 19 + [1], [100] * 20)["flagged"].any()


@settings(max_examples=6)
@given(st.integers(12, 60), st.sampled_from([100, 400, 5000]), st.sampled_from([0, 0.01, 0.1, 0.3]), st.booleans())
@pytest.mark.may_warn("no detectable variation")
@pytest.mark.slow
def test_a_centre_far_beyond_identical_ones_is_flagged_and_stays_so_further_out(count, size, rate, mirrored):
    others, flags = round(rate * size), []
    for own in np.linspace(others + 2, 0.95 * size, 4).round():
        deaths = np.array([others] * count + [own])
        found = of_totals(size - deaths if mirrored else deaths, [size] * (count + 1))["flagged"]
        assert not found.iloc[:-1].any()
        flags.append(found.iloc[-1])
    assert flags == sorted(flags) and flags[-2]


def of_estimates(estimates, error, tested=True, df=None):
    """The core of the test, on normal curves."""
    scale = scale_of(estimates, np.full(len(estimates), error))
    tested, at_bound = np.broadcast_to(tested, len(estimates)), np.zeros(len(estimates), bool)
    tails = Tails() if df is None else tabulated(stats.t(df).logpdf, "gamma", [])[0]
    return tail_test(Evidence((estimates[:, None] - scale.grid) / error, scale, tested, at_bound, tails))


def quantiles(law, count):
    return law.ppf((np.arange(count) + 0.5) / count)


def test_a_p_value_only_falls_as_its_centre_moves_out_from_varied_ones():
    usual = quantiles(stats.norm, 25)
    p_values = [of_estimates(np.append(usual, own), 0.3).p_values[-1] for own in (2, 3, 5, 8, 15, 100, 1e4)]
    assert p_values == sorted(p_values, reverse=True) and p_values[2] < 0.05 / 26


@pytest.mark.parametrize("own", [-4.5, -1.0, 4.0])
def test_replacing_one_curve_among_many_gives_the_p_value_of_a_new_test(own):
    usual = quantiles(stats.norm, 150)
    before = of_estimates(np.append(usual, 0.2), 0.3)
    after = of_estimates(np.append(usual, own), 0.3)
    replaced = with_other_curve(before, 150, (own - before.grid) / 0.3, at_bound=False)
    scores = stats.norm.isf([replaced.p_values[-1] / 2, after.p_values[-1] / 2])
    assert scores[0] == pytest.approx(scores[1], abs=0.05)
    assert replaced.is_higher[-1] == (own > 0) and before.p_values[-1] > 0.5


def test_a_skewed_population_has_its_own_tail_areas():
    estimates = np.sinh(np.arcsinh(z := quantiles(stats.norm, 800)) + 0.6)
    found = of_estimates(estimates, 0.05)
    np.testing.assert_allclose(stats.norm.isf(found.p_values / 2), np.abs(z), atol=0.15)


def test_with_heavy_tails_the_p_value_is_students():
    estimates = quantiles(stats.t(4), 300)
    exact = 2 * stats.t.sf(np.abs(estimates), 4)
    np.testing.assert_allclose(of_estimates(estimates, 0.05, df=4).p_values, exact, rtol=0.25)
    assert of_estimates(estimates, 0.05).p_values[-1] < exact[-1] / 5


def test_component_df_reaches_the_test(bristol):
    heavy = lgmm.outliers(lgmm.fit(TOTALS, BRISTOL, 1, component_df=4))
    assert heavy["p_value"].iloc[0] > 2 * bristol["p_value"].iloc[0]


def test_an_untested_centre_informs_the_population_and_is_left_out_of_the_rate():
    estimates, tested = np.append(quantiles(stats.norm, 19), 6), np.arange(20) >= 10
    everyone, some = of_estimates(estimates, 0.3), of_estimates(estimates, 0.3, tested)
    np.testing.assert_array_equal(some.p_values, np.where(tested, everyone.p_values, np.nan))
    assert np.isnan(some.q_values[:10]).all() and some.q_values[-1] == pytest.approx(10 * some.p_values[-1])


@pytest.mark.parametrize(("mean", "sd", "size"), [(-7, 0.3, 30), (-6, 4, 100)])
@pytest.mark.may_warn("no detectable variation")
def test_a_bell_curve_of_mostly_eventless_centres_has_no_outlier(mean, sd, size):
    rng = np.random.default_rng(0)
    deaths = rng.binomial(size, stats.logistic.cdf(mean + sd * quantiles(stats.norm, 200)))
    assert (deaths == 0).mean() > 0.5 and not of_totals(deaths, [size] * 200)["flagged"].any()


@pytest.mark.may_warn("Sampling was skipped")
@pytest.mark.parametrize(
    "layers", [{}, pytest.param({"periods": 3, "parameters": {"unit_sd": 0.1, "drift_sd": 0.1, "persistence": 0.9}})]
)
@pytest.mark.slow
def test_among_many_centres_the_result_said_to_be_needed_is_where_a_new_fit_flags(layers):
    """The search then holds the fit still, and replaces one centre's curve."""
    design = {"centers": 101, "sizes": 1, "beta": [], "means": [-1], "sds": [0.25], "columns": {"trials": 150}}
    sim = lgmm.simulate("model0", **design, **layers)
    options = {"period": "period"} if layers else {}
    reach = lgmm.analyze(sim.formula, sim.data, components=1, posterior=False, **options).detectable
    is_own = sim.data["center"] == 51

    def is_flagged(events):
        if layers:  # on the same log-odds above each period's typical centre
            rates = sim.data.groupby("period")["y"].transform("mean") / 150
            events = np.round(
                150 * special.expit(special.logit(events / 150) + special.logit(rates) - special.logit(rates.iloc[-1]))
            )
        fit = lgmm.fit(sim.formula, sim.data.assign(y=sim.data["y"].mask(is_own, events)), 1, **options)
        return lgmm.outliers(fit)["flagged"][51]

    assert is_flagged(reach.highest + 1) and not is_flagged(reach.highest - 3)
    assert is_flagged(reach.lowest - 1) and not is_flagged(reach.lowest + 2)
