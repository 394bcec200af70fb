import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lgmm_ppl as lgmm


@pytest.mark.may_warn("no rows for the period after")
def test_slopes_are_those_of_one_weighted_regression():
    """With a gap in time, missing cells and known errors, against a regression with a column for every effect."""
    rng, count, years = np.random.default_rng(0), 12, np.array([2010, 2011, 2012, 2014, 2015])
    rows = (
        pd.MultiIndex.from_product([range(count), years], names=["center", "year"])
        .to_frame(index=False)
        .drop([3, 11, 12])
    )
    rows["se"], time = rng.uniform(0.05, 0.3, len(rows)), rows["year"].to_numpy() - 2015.0
    rows["y"] = rng.normal(
        rng.normal(size=count)[rows["center"]] + 0.1 * time**2 + 0.5 * time * (rows["center"] == 4),
        np.hypot(0.2, rows["se"]),
    )
    found = lgmm.trends(lgmm.fit("y ~ (1 | center)", rows, 1, family="gaussian", known_se="se", period="year"))
    own = pd.get_dummies(rows["center"]).to_numpy(float)
    X = np.hstack([own * time[:, None], own, pd.get_dummies(rows["year"])])

    def regression(scatter):
        root = 1 / np.hypot(scatter, rows["se"].to_numpy())
        beta, _, rank, _ = np.linalg.lstsq(X * root[:, None], rows["y"] * root, rcond=None)
        return beta[:count], np.sum(((rows["y"] - X @ beta) * root) ** 2) - (len(rows) - rank)

    slopes = regression(optimize.brentq(lambda scatter: regression(scatter)[1], 0, 5))[0]
    np.testing.assert_allclose(found["slope"], slopes - np.median(slopes), atol=1e-5)
    assert found.query("flagged")["direction"].to_dict() == {4: "higher"}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negative_binomial", "gamma", "survival"])
def test_without_drift_p_values_are_not_small_in_any_family(family):
    spread = {"unit_sd": 0.1, "drift_sd": 0.001, "persistence": 0.999}
    sim = lgmm.simulate(
        "model0",
        means=[0],
        sds=[0.4],
        centers=40,
        periods=4,
        sizes=12,
        beta=[0.3, 0.3],
        family=family,
        parameters=spread,
    )
    found = lgmm.trends(lgmm.fit(sim.formula, sim.data, 1, family=family, period="period"))
    assert stats.kstest(found["p_value"], "uniform").pvalue > 0.005 and found["flagged"].sum() <= 1


def test_a_fit_without_three_periods_is_refused(one):
    with pytest.raises(lgmm.InputError, match="three periods"):
        lgmm.trends(one)


@pytest.mark.may_warn("Sampling was skipped")
@pytest.mark.slow
def test_units_are_graded_by_their_own_level():
    rng = np.random.default_rng(0)
    center, unit = np.indices((20, 4)).reshape(2, -1)
    rows = pd.DataFrame({"center": center, "unit": unit, "e": 300.0})
    rows["y"] = rng.poisson(300 * np.exp(rng.normal(0, 0.3, 20)[center] + rng.normal(0, 0.3, 80)))
    units = lgmm.analyze(
        "y ~ offset(log(e)) + (1 | center/unit)", rows, family="poisson", components=1, posterior=False
    ).units
    z = np.log(units["observed"] / units["observed"].median()) * np.sqrt(units["observed"])
    assert (units["grade"][z > 4] == "higher").all() and (units["grade"][z < -4] == "lower").all()
    assert units["observed"].tolist() == rows["y"].tolist() and (units["grade"][abs(z) < 0.5] == "unclear").all()


def counts(expected, seed, changed=()):
    """Five years at constant rates, but for the centres whose counts are given."""
    rng = np.random.default_rng(seed)
    events = rng.poisson((expected * rng.lognormal(0, 0.2, len(expected)))[:, None], (len(expected), 5))
    events[: len(changed)] = np.reshape(changed, (-1, 5))
    site, year = np.indices(events.shape).reshape(2, -1)
    rows = {"y": events.ravel(), "e": expected[site], "site": site, "year": year}
    return lgmm.trends(lgmm.fit("y ~ offset(log(e)) + (1 | site)", rows, 1, family="poisson", period="year"))


@pytest.mark.may_warn("persistence is estimated at", "no detectable variation")
@pytest.mark.parametrize("odd", [[240, 240, 240, 240, 0], [900, 240, 240, 240, 240], [240, 235, 245, 240, 480]])
def test_one_odd_period_is_no_drift_and_hides_none(odd):
    found = counts(np.full(24, 240), 2, [[170, 195, 220, 245, 280], odd])
    assert found.query("flagged").index.tolist() == [0]


@pytest.mark.may_warn("persistence is estimated at")
def test_a_large_centres_slope_is_no_surer_than_the_median_of_the_small_ones():
    found = counts(np.array([20000] + [15] * 19), 0)
    of_median = np.sqrt(np.pi / 2 / 20) * np.median((found["upper"] - found["lower"])[1:])
    assert 0.2 * of_median < (found["upper"] - found["lower"])[0] < 1.2 * of_median
