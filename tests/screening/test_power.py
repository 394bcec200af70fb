"""`lgmm.power`, against a simulation that shares no code with it, and in the report."""

import importlib
import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import BRISTOL, TOTALS
from scipy import special, stats

import lgmm_ppl as lgmm

pytestmark = pytest.mark.may_warn("Sampling was skipped")
SIZES = np.array(BRISTOL["operations"])


@pytest.fixture(scope="module")
def bristol():
    return lgmm.fit(TOTALS, BRISTOL, 1)


def by_hand(mean, sd, ratio, count):
    """The funnel and SRTR's rule in NumPy. By replicate: each rule's find, and the planted centre's size."""
    rng = np.random.default_rng(0)
    planted = np.eye(12, dtype=bool)[rng.integers(12, size=count)]
    gamma = rng.normal(mean, sd, (count, 12))
    if ratio != 1:
        gamma[planted] = mean + np.log(ratio)
    deaths = rng.binomial(SIZES, special.expit(gamma))
    overall = deaths.sum(axis=1, keepdims=True) / SIZES.sum()
    above = stats.binom.sf(deaths, SIZES, overall) + stats.binom.pmf(deaths, SIZES, overall) / 2
    posterior = stats.gamma(deaths + 2, scale=1 / (SIZES * overall + 2))
    srtr = (posterior.sf(1.2) > 0.75) | (posterior.sf(2.5) > 0.1)
    flags = {"funnel": (above < 0.001) * 1 - (above > 0.999), "srtr": srtr * 1}
    is_false = {rule: (sides != 0) & (sides != np.sign(gamma - mean)) for rule, sides in flags.items()}
    rates = {
        rule: [
            (sides[planted] == 1).mean(),
            sides.any(axis=1).mean(),
            (is_false[rule].sum(axis=1) / np.maximum((sides != 0).sum(axis=1), 1)).mean(),
        ]
        for rule, sides in flags.items()
    }
    return pd.DataFrame(rates, ["found", "any_flag", "fdr"]).T


@pytest.mark.slow
def test_the_rates_are_those_of_a_simulation_in_numpy(bristol):
    result = lgmm.power(bristol, 2, replicates=100)
    for ratio in (1, 2):
        expected = by_hand(*bristol.mixture.loc[1, ["mean", "sd"]], ratio, 20_000)
        errors = np.sqrt(expected * (1 - expected) / 100)
        gaps = (result.rules.loc[ratio].loc[expected.index, expected.columns] - expected).abs()
        assert not (gaps > 3 * errors + 0.005).any(axis=None)
    found = result.rules.loc[2, "found"]
    np.testing.assert_allclose(result.rules.loc[2, "found_se"], np.sqrt(found * (1 - found) / 99))
    by_size = result.by_size.loc[2, "found"]
    assert by_size["funnel", "largest"] > by_size["funnel", "smallest"]
    assert result.rules.loc[1, "found"].isna().all() and 0.86 < result.coverage < 0.96


@pytest.mark.may_warn("replicates warned")
def test_the_run_with_nothing_planted_is_a_users_own_bootstrap(bristol):
    def statistic(new):
        refit = new.refit()
        covered = new.centers["gamma"].between(refit.centers["lower"], refit.centers["upper"])
        flagged = lgmm.outliers(refit, 0.4)["flagged"]
        return {"outlier": flagged.any(), "coverage": covered.mean()}

    own = lgmm.bootstrap(bristol, statistic, 8, seed=2).mean()
    result = lgmm.power(bristol, [40, 0.001], replicates=8, fdr=0.4, seed=2)
    assert 0 < own["outlier"] == result.rules.loc[(1, "outlier"), "any_flag"] == result.rules.loc[(1, "outlier"), "fdr"]
    assert result.coverage == pytest.approx(own["coverage"])
    assert (result.rules.loc[40, "found"] == 1).all()
    assert result.rules.loc[0.001, "found"][["grade", "funnel", "srtr"]].tolist() == [1, 1, 0]  # SRTR's is one-sided
    assert "40 times the typical odds would be found at least 80% of the time by the outlier test (over 68%)" in str(
        result
    )
    assert len(lgmm.plots.power(result, Figure().subplots()).get_yticks()) == 12


def test_with_centre_terms_each_rule_is_given_the_centre_that_it_looks_for():
    """The outlier test compares a centre with its like, and a grade compares it with all. The sizes are equal."""
    rng = np.random.default_rng(0)
    z = np.repeat([0, 1], 10)
    deaths = rng.binomial(5000, special.expit(-2 + 2 * z + rng.normal(0, 0.05, 20)))
    table = {"hospital": range(20), "z": z, "deaths": deaths, "operations": [5000] * 20}
    result = lgmm.power(lgmm.fit(TOTALS, table, 1, center_terms="z"), 2, replicates=5)
    assert result.rules.loc[2, "found"][["outlier", "grade"]].tolist() == [1, 1]
    assert result.by_size["found"].dropna().index.unique("size").tolist() == ["middle"]
    assert "would be found at least 80%" in str(result)


def test_an_analysis_measures_lfdr_against_its_own_reference(sim, monkeypatch):
    """A centre far above the typical one is outside the lower component, and looks like the upper."""
    monkeypatch.setattr(importlib.import_module("lgmm_ppl.power"), "REPLICATES", 3)
    options = {"components": 2, "posterior": False, "power": 20}
    found = [lgmm.analyze(sim.formula, sim.data, null=null, **options).power.rules.loc[20, "found"] for null in (1, 2)]
    assert [each["lfdr"] for each in found] == [1, 0]


def test_lfdr_is_right_about_the_other_component_although_nothing_is_planted(two):
    nothing = lgmm.power(two, replicates=3).rules.loc[1]
    assert nothing.loc["lfdr", "any_flag"] == 1 and nothing.loc["lfdr", "fdr"] < 0.15


@pytest.mark.slow
def test_a_change_and_a_drift_are_planted_in_their_own_tables():
    spread = {"unit_sd": 0.1, "drift_sd": 0.1, "persistence": 0.9}
    sim = lgmm.simulate("model0", centers=20, periods=4, sizes=10, family="gaussian", parameters=spread)
    fit = lgmm.fit(sim.formula, sim.data, 1, family="gaussian", period="period")
    rules = lgmm.power(fit, difference=-6, replicates=3).rules
    assert rules.index.names == ["difference", "rule"]
    assert rules.loc[-6, "found"].to_dict() == dict.fromkeys(["outlier", "grade", "margin", "change", "trend"], 1)
    with pytest.raises(lgmm.InputError, match="identity link.*as a difference"):
        lgmm.power(fit)


@pytest.mark.slow
def test_the_report_and_the_cards_give_the_rates(bristol, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.import_module("lgmm_ppl.power"), "REPLICATES", 12)
    result = lgmm.analyze(TOTALS, BRISTOL, components=1, posterior=False, power=3)
    alone = lgmm.power(bristol, 3, replicates=12)
    pd.testing.assert_frame_equal(result.power.rules, alone.rules.drop("margin", level="rule"))
    result.write(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"3 times the typical odds would stand apart {alone.rules.loc[(3, 'outlier'), 'found']:.0%} of" in page
    cards = json.loads(re.search(r'id="cards">(.*?)</script>', page, re.S)[1])["centers"]
    assert "the smallest third (122 to 177 cases)" in cards["1"]["sentences"][-1]
    assert "the largest third (323 to 581 cases)" in cards["11"]["sentences"][-1]


@pytest.mark.slow
def test_the_verdict_says_whether_the_planted_centre_is_worse_and_its_remedy_plants_one(monkeypatch):
    monkeypatch.setattr(importlib.import_module("lgmm_ppl.power"), "REPLICATES", 3)

    def verdict(power):
        result = lgmm.analyze(TOTALS, BRISTOL, components=1, posterior=False, higher_is="better", power=power)
        return " ".join(str(result).split())

    high = verdict(2)
    low = verdict(float(re.search(r"set power to (0\.\d+)", high)[1]))
    assert "a better hospital, with twice the typical odds," in high
    assert "a worse hospital, with half the typical odds," in low and "set power" not in low


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 1}, "other than 1"),
        ({"ratio": -2}, "above 0"),
        ({"ratio": "2"}, "must be a number"),
        ({"ratio": 2, "difference": 1}, "either a ratio or a difference"),
        ({"replicates": 1}, "replicates must be"),
    ],
)
def test_refusals(bristol, options, message):
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.power(bristol, **options)


@pytest.mark.slow
@pytest.mark.parametrize("layers", [{"units": 3}, {"periods": 3}])
def test_the_result_said_to_be_needed_is_flagged_with_units_and_periods(layers):
    spread = {"unit_sd": 0.15} | ({"drift_sd": 0.1, "persistence": 0.9} if "periods" in layers else {})
    sim = lgmm.simulate("model0", centers=20, sizes=1, beta=[], columns={"trials": 200}, parameters=spread, **layers)
    options = {"period": "period"} if "periods" in layers else {}
    result = lgmm.analyze(sim.formula, sim.data, components=1, posterior=False, **options)
    cases, needed = map(int, re.search(r"among (\d+) cases.*would need about (\d+) or more", str(result)).groups())
    for share, is_flagged in ((1.08, True), (0.8, False)):
        rows = sim.data.copy()
        rows.loc[rows["center"] == 11, "y"] = round(200 * share * needed / cases)
        assert lgmm.outliers(lgmm.fit(sim.formula, rows, 1, **options))["flagged"][11] == is_flagged


@pytest.mark.slow
def test_a_drift_that_comes_from_the_usual_wandering_is_no_false_flag():
    """Each centre's results are nearly exact, so its flagged slope is that of its lasting level."""
    spread = {"unit_sd": 0.02, "drift_sd": 0.3, "persistence": 0.95, "dispersion": 0.05}
    sim = lgmm.simulate("model0", centers=20, periods=4, sizes=10, family="gaussian", parameters=spread)
    fit = lgmm.fit(sim.formula, sim.data, 1, family="gaussian", period="period")
    nothing = lgmm.power(fit, difference=1, replicates=4, fdr=0.3).rules.loc[0]
    assert nothing.loc["trend", "any_flag"] > 0.5 and nothing.loc["trend", "fdr"] == 0
