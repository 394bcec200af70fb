import itertools
import math

import numpy as np
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.result import estimate_of
from lgmm_ppl.order import selection
from lgmm_ppl.order.bootstrap import Replicator, replicate_work, run_bootstrap
from lgmm_ppl.order.statistic import Procedure


class Scripted:
    def __init__(self, values):
        self.values = values

    def check_generative(self):
        pass

    def __call__(self, replicates):
        return [self.values[i] for i in replicates]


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


def test_failed_replicates_are_counted():
    result = run_bootstrap(
        Scripted(list(itertools.islice(itertools.cycle([1.0, math.nan, 3.0]), 9))), 2.0, 9, None, None
    )
    assert (result.failed, result.p_value) == (3, 4 / 7)
    assert result.se == pytest.approx(math.sqrt(4 / 7 * 3 / 7 / 6))


def test_a_replicate_repeats_the_whole_statistic(sim, one):
    test = lgmm.order_test(one, bootstrap=2, starts=10, seed=5)
    simulated = Replicator.of(estimate_of(one), Procedure(seed=5)).simulate(1).data.y
    refitted = lgmm.fit(sim.formula, sim.data.assign(y=simulated), 1)
    assert test.bootstrap_statistics[1] == pytest.approx(
        lgmm.order_test(refitted, starts=10, seed=5).statistic, abs=1e-8
    )
    assert abs(refitted.mixture.loc[1, "sd"] - one.mixture.loc[1, "sd"]) < 4 * one.mixture.loc[1, "sd_se"]
    assert test.bootstrap_p_value == pytest.approx(1 / 3)


def test_the_default_bootstrap_is_bounded_by_its_work_and_a_stated_one_is_not(one, monkeypatch):
    asked = []
    monkeypatch.setattr(selection, "_DOUBT", (0, 20))
    monkeypatch.setattr(selection, "with_bootstrap", lambda test, _, most, *rest: asked.append(most) or test)
    for replicates, stated in ((199, None), (150, None), (38, 500), (38, None)):
        monkeypatch.setattr(selection, "_MOST_WORK", replicates * replicate_work(estimate_of(one)))
        test = selection.decided_test(one, 0.05, stated, None)
    assert asked == [199, 99, 500] and "set bootstrap to 199" in test.notes[-1]
