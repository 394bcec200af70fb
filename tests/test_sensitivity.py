import ast
import re
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import threadpoolctl
from matplotlib.figure import Figure
from oracle import BRISTOL, TOTALS

import lgmm_ppl as lgmm

pytestmark = pytest.mark.may_warn("Sampling was skipped", "Monte Carlo error")


@pytest.mark.slow
def test_alternatives_are_compared_and_a_failure_loses_nothing(sim, two):
    alternatives = {"chosen": {}, "probit": {"link": "probit", "components": 2}, "typo": {"lnik": "probit"}}
    with pytest.warns(lgmm.AnalysisWarning, match="'typo' failed.*no option 'lnik'"):
        study = lgmm.sensitivity(sim.formula, sim.data, alternatives, posterior=False, bootstrap=0)
    assert study.fits["error"].notna().tolist() == [False, False, True]
    assert study.tests.index.tolist() == [("chosen", 1), ("chosen", 2), ("probit", 1), ("probit", 2)]
    # The study's search starts from the order test's split, so the two agree to the optimizer's tolerance.
    np.testing.assert_allclose(study.mixture.loc["chosen"], two.mixture, atol=1e-5)
    np.testing.assert_allclose(study.coefficients.loc["chosen", "estimate"], two.coefficients["estimate"], atol=1e-5)
    np.testing.assert_allclose(study.coefficients.loc["chosen", "se"], two.coefficients["se"], atol=1e-5)
    flags = study.centers["flagged"].unstack("alternative")
    assert flags.all(axis=1).any() and (study.agreement["robust"] == flags.all(axis=1)).all()
    ax = lgmm.plots.sensitivity_grid(study, Figure().subplots())
    assert sum(text.get_text() == "\u25b2" for text in ax.texts) == flags.sum().sum()


@pytest.mark.slow
def test_flags_under_opposite_nulls_are_not_robust(sim):
    study = lgmm.sensitivity(
        sim.formula, sim.data, {"low": {"null": 1}, "high": {"null": 2}}, components=2, bootstrap=0
    )
    assert (study.agreement["flagged_by"] >= 1).all()
    assert set(study.agreement["direction"]) == {""} and not study.agreement["robust"].any()


@pytest.mark.may_warn("by more than chance", "failed and is left out")
def test_each_alternative_reads_the_file_as_a_fit_of_its_own_would(sim, tmp_path):
    data = sim.data.assign(ward=pd.Categorical(np.tile(["a", "b", "c"], 800)))
    data.to_stata(tmp_path / "rows.dta", write_index=False)
    alternatives = {"ward": {"formula": "y ~ ward + (1 | center)"}, "typo": {"formula": "y ~ ward +"}}
    study = lgmm.sensitivity(sim.formula, tmp_path / "rows.dta", alternatives, components=1, bootstrap=0)
    assert study.coefficients.loc["ward"].index.tolist() == ["ward[T.b]", "ward[T.c]"]
    assert "Cannot parse" in study.fits.loc["typo", "error"]


@pytest.mark.may_warn("Larger centres tend")
@pytest.mark.slow
def test_an_alternative_gives_the_flags_and_notes_of_the_analysis():
    sizes = np.geomspace(50, 3000, 30).round()
    deaths = np.random.default_rng(0).binomial(sizes.astype(int), 1 / sizes**0.4)
    table = {"hospital": range(30), "deaths": deaths, "operations": sizes}
    result = lgmm.analyze(TOTALS, table, components=2, posterior=False)
    study = lgmm.sensitivity(TOTALS, table, {"only": {}}, components=2, posterior=False, bootstrap=0)
    for column in ("lfdr", "outlier_q_value"):
        np.testing.assert_allclose(study.centers[column], result.centers[column], atol=1e-4)
    assert '"log(sum(operations))"' in study.fits.loc["only", "notes"]
    assert {f"only: {note}" for note in result.notes} <= set(study.notes)


@pytest.mark.slow
def test_alternatives_that_cannot_move_an_outlier_flag_are_not_counted():
    alternatives = {"given": {}, "two": {"components": 2, "penalty": 1.0}}
    options = {"components": 1, "bootstrap": 0, "posterior": False}
    assert "No other alternative here puts that" in str(lgmm.sensitivity(TOTALS, BRISTOL, alternatives, **options))
    study = lgmm.sensitivity(TOTALS, BRISTOL, alternatives | {"probit": {"link": "probit"}}, **options)
    assert study.fits["outlier_applies"].tolist() == [True, False, True]
    assert study.agreement.loc[1, ["outlier_flagged_by", "outlier_of", "of"]].tolist() == [2, 2, 1]
    assert str(study).startswith("1 hospital stands apart under all 2 alternatives that can move such a flag: 1 (")


@pytest.mark.slow
def test_the_same_seed_gives_the_same_draws_from_every_entry_point(sim, draws):
    study = lgmm.sensitivity(sim.formula, sim.data, {"same": {}, "again": {}}, components=2, bootstrap=0)
    with threadpoolctl.threadpool_limits(1):
        result = lgmm.analyze(sim.formula, sim.data, components=2)
    for found in (study.centers.loc["same"], study.centers.loc["again"], result.centers):
        np.testing.assert_allclose(found["lfdr"], lgmm.screen(draws)["lfdr"], rtol=1e-12)


@pytest.mark.slow
def test_a_flag_that_only_the_seed_changes_is_not_blamed_on_the_alternative(sim, draws):
    rate = float(lgmm.screen(draws).query("lfdr < 0.9")["lfdr"].mean())  # the last of these is on the threshold
    with pytest.warns(lgmm.AnalysisWarning, match="within Monte Carlo error"):
        lgmm.screen(draws, rate)
    seeds = {f"seed {seed}": {"seed": seed} for seed in range(2)}
    lfdr = lgmm.sensitivity(sim.formula, sim.data, seeds, components=2, bootstrap=0).centers["lfdr"]
    count = (lgmm.screen(draws)["lfdr"] < 0.9).sum()
    between = np.mean([lfdr[name].nsmallest(count).mean() for name in seeds])  # so one seed flags the last of them
    study = lgmm.sensitivity(sim.formula, sim.data, seeds, components=2, bootstrap=0, fdr=float(between))
    split = study.agreement.query("flagged_by == 1")
    assert len(split) and split["close_call"].all() and "under only some" not in str(study)


def test_an_alternative_that_was_given_one_component_is_not_counted_for_lfdr(sim):
    alternatives = {"two": {"components": 2}, "one": {"components": 1}}
    study = lgmm.sensitivity(sim.formula, sim.data, alternatives, posterior=False, bootstrap=0)
    assert (study.agreement["of"] == 1).all() and study.agreement["robust"].sum() == study.fits.loc[
        "two", "flagged"
    ] > 0
    assert "no lFDR and are not counted: one." in str(study)


def own_logit(eta):
    return jax.nn.sigmoid(eta)


@pytest.mark.may_warn("margin rule does not apply")
def test_links_are_compared_on_the_outcomes_scale(sim, one):
    links = {"logit": {}, "probit": {"link": "probit"}, "own": {"link": own_logit}}
    options = {"components": 1, "posterior": False, "bootstrap": 0, "margin_ratio": 1.5, "higher_is": "worse"}
    study = lgmm.sensitivity(sim.formula, sim.data, links, **options)
    chances = one.predict(sim.data)
    slopes = study.coefficients["average_slope"].unstack("alternative")
    np.testing.assert_allclose(slopes["logit"], one.coefficients["estimate"] * (chances * (1 - chances)).mean(), 1e-5)
    np.testing.assert_allclose(slopes["probit"], slopes["logit"], rtol=0.03)
    rates = study.centers["direct_rate"].unstack("alternative")
    np.testing.assert_allclose(rates["logit"], lgmm.standardized_ratios(one)["direct_rate"])
    assert (rates["probit"] - rates["logit"]).abs().mean() < 0.01

    by_margin = lgmm.exceedance(one, ratio=1.5, higher_is="worse")
    assert study.agreement["margin_direction"].tolist() == by_margin["direction"].tolist()
    assert study.fits["margin_applies"].tolist() == [True, False, True]
    assert "bernoulli (own_logit)" in study.fits.loc["own", "model"]


@pytest.mark.parametrize(
    "fault",
    [{"link": "porbit"}, {"priors": {"bta": dist.Normal()}}, {"draws": 1}, {"alpha": 2}, {"components": 0}]
    + [
        {"fixed": {"zzz": 1}},
        {"start": {"zzz": 1}},
        {"components": 2, "null": 7},
        {"link": "probit", "margin_ratio": -3},
    ],
)
def test_an_alternatives_fault_is_known_before_any_is_run(fault, monkeypatch):
    monkeypatch.setattr("lgmm_ppl.fitting.fit.one_component", lambda *_: pytest.fail("A fit was started."))
    with warnings.catch_warnings(), pytest.raises(lgmm.AnalysisWarning, match="'second' failed"):
        warnings.simplefilter("error", lgmm.AnalysisWarning)
        lgmm.sensitivity(TOTALS, BRISTOL, {"first": {}, "second": fault})


def test_a_flag_that_does_not_survive_and_a_test_with_no_p_value_are_named_for_what_they_are():
    alternatives = {"given": {}, "heavy": {"component_df": 2.5}}
    study = lgmm.sensitivity(TOTALS, BRISTOL, alternatives, components=1, posterior=False, bootstrap=0, fdr=0.02)
    assert str(study).startswith("1 hospital stands apart under some of the 2 alternatives")
    assert study.tests["decided_by"].tolist() == ["asymptotic", "undecided"]


@pytest.mark.may_warn("not fixed by the data", "did not converge")
def test_effects_that_the_data_do_not_place_are_left_out():
    deaths = np.append(np.random.default_rng(0).binomial(100, 0.3, 30), np.zeros(10, int))
    table = {"hospital": range(40), "deaths": deaths, "operations": [100] * 40}
    study = lgmm.sensitivity(TOTALS, table, {"two": {}}, components=2, posterior=False, bootstrap=0)
    assert study.centers["effect"].isna().tolist() == study.centers["direct_rate"].isna().tolist() == list(deaths == 0)


@pytest.mark.parametrize("link", ["log", jax.numpy.exp])
@pytest.mark.parametrize(
    ("left", "options"),
    [("y", {}), ("y", {"event": 0}), ("word", {}), ("is_one", {"event": False}), ("cbind(y, 3 - y)", {})],
)
def test_the_poisson_formula_offered_for_a_log_link_counts_the_same_events(sim, link, left, options):
    rows = sim.data.assign(word=sim.data["y"].map({0: "no", 1: "yes"}), is_one=sim.data["y"] == 1)
    with pytest.raises(lgmm.InputError, match="relative risks") as refusal:
        lgmm.fit(f"{left} ~ x1 + x2 + (1 | center)", rows, 1, link=link, **options)
    formula = ast.literal_eval(re.search(r"fit (.*) with family='poisson'", str(refusal.value))[1])
    observed = lgmm.standardized_ratios(lgmm.fit(formula, rows, 1, family="poisson"))["observed"]
    assert observed.sum() == (rows["y"] == options.get("event", 1)).sum()
