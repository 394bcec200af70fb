import dataclasses
import itertools
import math

import numpy as np
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.simulation import Simulator
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.order import budget, selection
from lgmm_ppl.order.bootstrap import null_statistic, run_bootstrap
from lgmm_ppl.order.statistic import Procedure


class Scripted:
    def __init__(self, values):
        self.values = values

    def __call__(self, replicate):
        if math.isnan(self.values[replicate]):
            raise lgmm.InputError("A fit did not converge.")
        return self.values[replicate]


def test_stopping_early_keeps_the_p_value_valid_and_the_decision_the_same():
    rng, p_values = np.random.default_rng(0), []
    for rank in range(40):  # under the null, every rank of the observed statistic is equally likely
        values = Scripted(rng.permutation(39) + 0.5)
        early, full = (run_bootstrap(values, rank, 39, alpha, None) for alpha in (0.1, None))
        assert (early.p_value <= 0.1) == (full.p_value <= 0.1) == (rank >= 36)
        assert full.p_value == (40 - rank) / 40 and len(full.statistics) == 39
        assert (early.statistics >= rank).sum() == min(10, 39 - rank)
        p_values.append(early.p_value)
    assert all(np.mean(np.array(p_values) <= level) <= level for level in (0.025, 0.1, 0.25))


@pytest.mark.parametrize("choice", [0, 1, 4, 8])
def test_stopping_on_a_clear_rejection_keeps_the_level(choice):
    """Under the null, after k exceedances in n replicates the next exceeds with chance (k + 1) / (n + 2)."""
    most, chances, level = budget.replicate_counts(0.05)[choice], np.array([1.0]), 0.0
    for n in range(most):
        exceeds = chances * np.arange(1, n + 2) / (n + 2)
        chances = np.append(chances - exceeds, 0) + np.append(0, exceeds)
        if n + 1 == 39:
            level, chances[0] = chances[0], 0
    for k in range(1, 10):
        level += chances[k]
        found = run_bootstrap(Scripted([2.0] * k + [0.0] * most), 1.0, most, 0.05, None, 39)
        assert found.p_value == pytest.approx(level) and (found.p_value <= 0.05) == (k <= choice + 1)
        assert k != choice + 1 or found.p_value > 0.049
    clear = run_bootstrap(Scripted([0.0] * most), 1.0, most, 0.05, None, 39)
    assert (len(clear.statistics), clear.p_value) == (39, 0.025)


@pytest.mark.slow
def test_replicates_left_unfinished_are_those_below_the_statistic(one):
    simulator = Simulator.of(view_of(one))
    exact, quick = (
        np.array([null_statistic(simulator, Procedure(starts=20, exact_above=floor), i) for i in range(8)])
        for floor in (0, 4)
    )
    assert (exact != quick).any()
    np.testing.assert_allclose(np.maximum(quick, 4), np.maximum(exact, 4))


def test_failed_replicates_are_counted():
    result = run_bootstrap(
        Scripted(list(itertools.islice(itertools.cycle([1.0, math.nan, 3.0]), 9))), 2.0, 9, None, None
    )
    assert (result.failed, result.p_value) == (3, 4 / 7)
    assert result.se == pytest.approx(math.sqrt(4 / 7 * 3 / 7 / 6))


def test_a_replicate_repeats_the_whole_statistic(sim, one):
    test = lgmm.order_test(one, bootstrap=2, starts=10, seed=5)
    simulated = one.simulate(seed=5).outcome
    refitted = lgmm.fit(sim.formula, sim.data.assign(y=simulated), 1)
    assert test.bootstrap_statistics[0] == pytest.approx(
        lgmm.order_test(refitted, starts=10, seed=5).statistic, abs=1e-3
    )
    assert abs(refitted.mixture.loc[1, "sd"] - one.mixture.loc[1, "sd"]) < 4 * one.mixture.loc[1, "sd_se"]
    assert test.bootstrap_p_value == pytest.approx(1 / 3)


def test_the_default_bootstrap_is_bounded_by_its_work_and_a_stated_one_is_not(one, monkeypatch):
    asked = []
    monkeypatch.setattr(selection, "_DOUBT", (0, 20))
    monkeypatch.setattr(selection, "with_bootstrap", lambda test, _, most, *rest: asked.append(most) or test)
    for replicates, stated in ((500, None), (100, None), (38, 500), (38, None)):
        test = selection.decided_test(
            one, 0.05, stated, None, replicates * budget.replicate_work(view_of(one).estimate)
        )
    assert 199 < asked[0] < 220 and 79 < asked[1] <= 100 and asked[2:] == [500]
    assert "set bootstrap to 199" in test.notes[-1]


@pytest.mark.may_warn("To limit its cost", "decided the test")
def test_the_tests_of_a_sequence_share_one_budget(sim, one, monkeypatch):
    def rejecting(test, _, most, *rest):
        return dataclasses.replace(test, bootstrap_p_value=0.04, bootstrap_statistics=np.full(most, 1e3))

    monkeypatch.setattr(selection, "_DOUBT", (0, 20))
    monkeypatch.setattr(selection, "with_bootstrap", rejecting)
    monkeypatch.setattr(budget, "replicate_work", lambda _: budget.MOST_WORK / 50)
    choice = lgmm.select_order(sim.formula, sim.data)
    assert choice.table["decided_by"].tolist() == ["bootstrap", "asymptotic"]
    assert "only 39 bootstrap replicates" in choice.notes[0] and "skipped because of its cost" in choice.notes[-1]
