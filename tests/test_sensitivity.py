import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from matplotlib.figure import Figure
from oracle import BRISTOL, TOTALS

import lgmm_ppl as lgmm


def test_alternatives_are_compared_and_a_failure_loses_nothing(sim, two):
    alternatives = {"chosen": {}, "probit": {"link": "probit", "components": 2}, "typo": {"lnik": "probit"}}
    with pytest.warns(lgmm.AnalysisWarning, match="'typo' failed.*no option 'lnik'"):
        study = lgmm.sensitivity(sim.formula, sim.data, alternatives, posterior=False, bootstrap=0)
    assert study.fits["error"].notna().tolist() == [False, False, True]
    assert study.tests.index.tolist() == [("chosen", 1), ("chosen", 2), ("probit", 1), ("probit", 2)]
    np.testing.assert_allclose(study.mixture.loc["chosen"], two.mixture)
    np.testing.assert_allclose(study.coefficients.loc["chosen"], two.coefficients)
    flags = study.centers["flagged"].unstack("alternative")
    assert flags.all(axis=1).any() and (study.agreement["robust"] == flags.all(axis=1)).all()
    ax = lgmm.plots.sensitivity_grid(study, Figure().subplots())
    assert sum(text.get_text() == "\u25b2" for text in ax.texts) == flags.sum().sum()


def test_flags_under_opposite_nulls_are_not_robust(sim):
    study = lgmm.sensitivity(
        sim.formula, sim.data, {"low": {"null": 1}, "high": {"null": 2}}, components=2, bootstrap=0
    )
    assert (study.agreement["flagged_by"] >= 1).all()
    assert set(study.agreement["direction"]) == {""} and not study.agreement["robust"].any()


def test_each_alternative_reads_the_file_as_a_fit_of_its_own_would(sim, tmp_path):
    data = sim.data.assign(ward=pd.Categorical(np.tile(["a", "b", "c"], 800)))
    data.to_stata(tmp_path / "rows.dta", write_index=False)
    alternatives = {"ward": {"formula": "y ~ ward + (1 | center)"}, "typo": {"formula": "y ~ ward +"}}
    study = lgmm.sensitivity(sim.formula, tmp_path / "rows.dta", alternatives, components=1, bootstrap=0)
    assert study.coefficients.loc["ward"].index.tolist() == ["ward[T.b]", "ward[T.c]"]
    assert "Cannot parse" in study.fits.loc["typo", "error"]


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


def test_alternatives_that_cannot_move_an_outlier_flag_are_not_counted():
    alternatives = {"given": {}, "two": {"components": 2, "penalty": 1.0}}
    options = {"components": 1, "bootstrap": 0, "posterior": False}
    assert "No other alternative here puts that" in str(lgmm.sensitivity(TOTALS, BRISTOL, alternatives, **options))
    study = lgmm.sensitivity(TOTALS, BRISTOL, alternatives | {"probit": {"link": "probit"}}, **options)
    assert study.fits["outlier_applies"].tolist() == [True, False, True]
    assert study.agreement.loc[1, ["outlier_flagged_by", "outlier_of", "of"]].tolist() == [2, 2, 3]
    assert str(study).startswith("1 hospital stands apart under all 2 alternatives that can move such a flag: 1 (")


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
    seeds = {f"seed {seed}": {"seed": seed} for seed in range(4)}
    study = lgmm.sensitivity(sim.formula, sim.data, seeds, components=2, bootstrap=0, fdr=rate)
    split = study.agreement.query("0 < flagged_by < 4")
    assert len(split) and split["close_call"].all() and "under only some" not in str(study)
