"""`Fit.simulate` and `lgmm.bootstrap`."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracle import BRISTOL, TOTALS
from scipy import special, stats

import lgmm_ppl as lgmm

pytestmark = pytest.mark.may_warn("no detectable variation")


@pytest.fixture(scope="module")
def bristol():
    return lgmm.fit(TOTALS, BRISTOL, 1)


def test_centres_follow_the_mixture_and_outcomes_follow_their_centres(sim, two):
    tables = [two.simulate(seed) for seed in range(20)]
    truth = pd.concat([table.centers for table in tables])
    own = two.mixture.loc[truth["component"]]
    z = (truth["gamma"].to_numpy() - own["mean"]) / own["sd"]
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert stats.binomtest(int((truth["component"] == 1).sum()), len(truth), two.mixture.loc[1, "weight"]).pvalue > 0.01
    typical = (truth["gamma"] - truth["effect"]).iloc[0]
    assert two.mixture["weight"] @ stats.norm.cdf(typical, two.mixture["mean"], two.mixture["sd"]) == pytest.approx(0.5)

    fixed = sim.data[["x1", "x2"]] @ two.coefficients["estimate"]
    for table in tables[:3]:
        chances = special.expit(fixed + table.centers["gamma"][sim.data["center"]].to_numpy())
        sums = pd.DataFrame({"excess": table.outcome - chances, "variance": chances * (1 - chances)})
        sums = sums.groupby(sim.data["center"]).sum()
        assert 0.5 < (sums["excess"] ** 2 / sums["variance"]).mean() < 1.6


SPREAD = {"unit_sd": 0.3, "drift_sd": 0.2, "persistence": 0.8}
DESIGNS = {
    "probit": ({"link": "probit"}, {"link": "probit", "priors": None, "fixed": {"x2": 0.9}}),
    "centre terms": ({"center_terms": {"mean(x1)": 1.0}}, {"center_terms": "mean(x1)"}),
    "offsets": ({"family": "poisson", "columns": {"offset": 2.0}}, {"family": "poisson"}),
    "survival": ({"family": "survival", "columns": {"followup": 3.0}}, {"cuts": [1.0]}),
    "units": ({"units": 3, "parameters": {"unit_sd": 0.4}}, {}),
    "periods": ({"periods": 3, "parameters": SPREAD}, {"period": "period"}),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_a_refit_is_the_fit_of_those_outcomes_with_the_same_options(name):
    simulation, options = DESIGNS[name]
    sim = lgmm.simulate("model0", centers=20, sizes=25, **simulation)
    rows = sim.data.sample(frac=1, random_state=0)
    rows.index = [f"row {label}" for label in rows.index]
    new = lgmm.fit(sim.formula, rows, 1, **options).simulate(3, effects={7: 1.5})
    rows.update(new.outcome)
    again = lgmm.fit(sim.formula, rows, 1, **options)
    refit = new.refit()
    assert refit.loglik == pytest.approx(again.loglik, abs=1e-5)
    pd.testing.assert_frame_equal(refit.centers, again.centers, atol=1e-3)
    assert new.centers.loc[7, ["effect", "component"]].tolist() == pytest.approx([1.5, 0])
    assert refit.centers["gamma"].rank(ascending=False)[7] <= 2


def test_the_outcome_is_of_the_rows_that_were_used(sim):
    fit = lgmm.fit(sim.formula, sim.data, 1, subset="x1 > 0")
    assert fit.simulate().outcome.index.equals(sim.data.query("x1 > 0").index)


def test_a_stated_mixture_is_on_the_users_scale(sim):
    fit = lgmm.fit(sim.formula, sim.data.assign(x1=sim.data["x1"] + 50), 1)
    level = fit.mixture.loc[1, "mean"]
    new = fit.simulate(mixture=pd.DataFrame({"weight": [0.3, 0.7], "mean": [level + 3, level], "sd": 0.0}))
    assert set(new.centers["effect"].round(6)) == {0, 3}
    np.testing.assert_allclose(new.centers["gamma"], level + 3 * (new.centers["component"] - 1))
    assert np.diff(new.refit(2).mixture["mean"]) == pytest.approx(3, abs=0.4)


def test_the_bootstrap_gives_the_closed_form_of_a_balanced_design():
    """The estimate of the mean has the variance (sd^2 + dispersion^2 / size) / centres."""
    sim = lgmm.simulate("model0", centers=20, sizes=4, beta=[], family="gaussian")
    fit = lgmm.fit(sim.formula, sim.data, 1, family="gaussian")
    means = lgmm.bootstrap(fit, lambda new: new.outcome.mean(), 600)["statistic"]
    error = np.sqrt((fit.mixture.loc[1, "sd"] ** 2 + fit.parameters.loc["dispersion", "estimate"] ** 2 / 4) / 20)
    assert stats.kstest(means, stats.norm(fit.mixture.loc[1, "mean"], error).cdf).pvalue > 0.01


def test_seeds_belong_to_replicates_and_refits_compile_nothing(one):
    def statistic(new):
        return new.refit().coefficients["estimate"]

    short = lgmm.bootstrap(one, statistic, 2, seed=4)
    events = []
    listener = lambda event, *_, **__: events.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    longer = lgmm.bootstrap(one, statistic, 6, seed=4)
    assert not [event for event in events if "/compile/" in event]
    pd.testing.assert_frame_equal(longer[:2], short)
    np.testing.assert_allclose(short.loc[0], statistic(one.simulate(4)))
    assert longer["x1"].nunique() == 6


def test_replicates_that_fail_or_warn_are_counted(bristol):
    def statistic(new):
        lgmm.screen(bristol)  # which warns that there is one component
        return {"first": 1 / (int(new.outcome.iloc[0]) % 2)}

    is_even = lgmm.bootstrap(bristol, lambda new: new.outcome.iloc[0] % 2 == 0, 12)["statistic"] == 1
    with pytest.warns(lgmm.AnalysisWarning) as raised:
        table = lgmm.bootstrap(bristol, statistic, 12)
    failures, warned = (str(warning.message) for warning in raised)
    assert table["first"].isna().equals(is_even)
    assert failures.startswith(f"{is_even.sum()} of 12 replicates failed") and "ZeroDivisionError" in failures
    assert warned.startswith("12 of 12 replicates warned: With one component")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": {"Leeds": 1}}, "no centre 'Leeds'"),
        ({"effects": {1: np.nan}}, "must be a finite number"),
        ({"effects": [1]}, "must map centres"),
        ({"mixture": pd.DataFrame({"weight": [1], "mean": [0]})}, "a table like fit.mixture"),
        ({"mixture": pd.DataFrame({"weight": [0.5, 0.6], "mean": 0, "sd": 1})}, "sum to 1"),
        ({"mixture": pd.DataFrame({"weight": [1], "mean": 0, "sd": -1})}, "at least 0"),
        ({"statistic": lambda new: new.centers}, "all failed.*a number or a mapping of numbers, not DataFrame"),
        ({"replicates": 0}, "replicates must be"),
    ],
)
def test_refusals(bristol, options, message):
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.bootstrap(bristol, **{"statistic": lambda new: 0} | options)
