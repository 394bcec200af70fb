import pickle

import numpy as np
import pandas as pd
import pytest
from reading import assert_same, clean, design

import lgmm_ppl as lgmm

pytestmark = pytest.mark.may_warn("Sampling was skipped")


@pytest.mark.parametrize("far", [9999, -1e6])
def test_one_far_value_is_not_separation(sim, far):
    data = sim.data.copy()
    data.loc[0, ["x1", "y"]] = far, int(far > 0)
    with_it, without = (lgmm.fit(sim.formula, rows, 1) for rows in (data, data.iloc[1:]))
    assert with_it.converged and with_it.loglik == pytest.approx(without.loglik, abs=1e-4)


def test_counts_rebuilt_from_proportions_are_whole():
    table = clean().assign(m=np.arange(60) + 7, k=np.arange(60) // 3).assign(p=lambda t: t["k"] / t["m"])
    rebuilt, given = (design(table, f"cbind({pair}) ~ (1 | center)") for pair in ("p * m, (1 - p) * m", "k, m - k"))
    assert_same(rebuilt, given)
    assert (rebuilt.rows.y == table["k"]).all()


@pytest.mark.may_warn("The offset days")
def test_an_offset_without_its_log_is_named(sim):
    rng = np.random.default_rng(0)
    data = sim.data.assign(days=rng.integers(1, 8, len(sim.data)))
    data = data.assign(y=rng.poisson(data["days"]), logged=np.log(data["days"]))

    def notes(offset):
        return " ".join(lgmm.fit(f"y ~ x1 + x2 + offset({offset}) + (1 | center)", data, 1, family="poisson").notes)

    assert "write offset(log(days))" in notes("days") and "offset" not in notes("logged")
    with pytest.raises(lgmm.InputError, match="offset days . 50 runs from 50 to 350"):
        notes("days * 50")


@pytest.mark.slow
def test_results_can_be_pickled_and_used_again(sim, draws):
    own = lgmm.fit(sim.formula, sim.data, 1, link=lambda eta: 1 / (1 + np.e**-eta))
    analysis = lgmm.analyze(sim.formula, sim.data, posterior=False, bootstrap=0)
    study = lgmm.sensitivity(sim.formula, sim.data, {"default": {}}, posterior=False, bootstrap=0)
    for result in (sim, draws, analysis, analysis.selection.tests[0], study):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
    pd.testing.assert_frame_equal(lgmm.outliers(pickle.loads(pickle.dumps(own))), lgmm.outliers(own))


@pytest.mark.parametrize(("family", "spread"), [("gaussian", 0), ("gaussian", 1), ("gamma", 1)])
def test_an_outcome_with_no_noise_is_refused(sim, family, spread):
    eta = 2 * sim.data["x1"] + spread * np.sin(sim.data["center"])
    with pytest.raises(lgmm.InputError, match="fit the outcome 'y' exactly"):
        lgmm.fit(sim.formula, sim.data.assign(y=np.exp(eta) if family == "gamma" else eta), 1, family=family)


@pytest.mark.may_warn("not fixed by the data")
def test_a_component_of_centres_with_no_events_is_said_to_be_arbitrary():
    sim = lgmm.simulate("model0", means=[0], sds=[0.4], centers=30, sizes=20, family="poisson")
    fit = lgmm.fit(sim.formula, sim.data.assign(y=sim.data["y"] * (sim.data["center"] > 4)), 2, family="poisson")
    assert any("mean of component 1 is not fixed" in note for note in fit.notes)
