import numpy as np
import pandas as pd
import pytest
from oracle import BRISTOL, TOTALS
from scipy import stats

import lgmm_ppl as lgmm
from models import paper


@pytest.fixture(scope="module")
def bristol():
    return lgmm.outliers(lgmm.fit(TOTALS, BRISTOL, 1), higher_is="worse")


def test_bristol_alone_is_flagged(bristol):
    assert bristol["direction"].tolist() == ["worse"] + [""] * 11
    assert bristol["p_value"].iloc[0] == pytest.approx(0.001, rel=0.25)  # as by a separate plain lattice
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


def test_the_analysis_names_bristol_without_the_posterior(bristol):
    result = lgmm.analyze(TOTALS, BRISTOL, posterior=False, bootstrap=0)
    np.testing.assert_allclose(result.centers["outlier_q_value"], bristol["q_value"])
    assert str(result).startswith("1 of the 12 centres is named: hospital 1 (higher)")
    assert "1 higher (hospital 1)" in " ".join(str(result).split())
    study = lgmm.sensitivity(TOTALS, BRISTOL, {"one": {"components": 1}}, bootstrap=0)
    assert study.agreement["outlier_robust"].tolist() == [True] + [False] * 11


def test_the_result_said_to_be_needed_is_about_where_flags_begin():
    others = BRISTOL.iloc[1:]
    reach = lgmm.analyze(TOTALS, others, components=1, posterior=False).detectable
    for share, expected in ((0.75, False), (1.25, True)):
        deaths = round(reach.usual + share * (reach.highest - reach.usual))
        added = pd.DataFrame({"hospital": [1], "deaths": deaths, "operations": reach.trials})
        assert lgmm.outliers(lgmm.fit(TOTALS, pd.concat([added, others]), 1))["flagged"].iloc[0] == expected


@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
def test_skewed_outcomes_in_small_centres_keep_the_error_rate(family):
    """A low centre's curve is nearly straight there, so nothing may be divided by its curvature."""
    options, p_values = {"family": family, "parameters": {"dispersion": 6}, "centers": 30, "sizes": 5}, []
    for seed in range(8):
        sim = lgmm.simulate("model0", means=[5], sds=[0.5], beta=[0.4], seed=seed, **options)
        p_values += lgmm.outliers(lgmm.fit(sim.formula, sim.data, 1, family=family))["p_value"].tolist()
    assert min(p_values) > 0.01 / len(p_values)
