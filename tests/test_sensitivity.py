import numpy as np
import pytest
from matplotlib.figure import Figure

import lgmm_ppl as lgmm


def test_alternatives_are_compared_and_a_failure_loses_nothing(sim, two):
    alternatives = {"chosen": {}, "probit": {"link": "probit", "components": 2}, "typo": {"lnik": "probit"}}
    with pytest.warns(lgmm.AnalysisWarning, match="'typo' failed.*no option 'lnik'"):
        study = lgmm.sensitivity(sim.formula, sim.data, alternatives, posterior=False, bootstrap=0)
    assert study.fits["error"].notna().tolist() == [False, False, True]
    assert study.tests.index.tolist() == [("chosen", 1), ("chosen", 2), ("probit", 2)]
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
