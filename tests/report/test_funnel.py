"""The funnel's lines against each centre's exact test, computed here with SciPy."""

import functools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import TOTALS
from scipy import special, stats

import lgmm_ppl as lgmm


def drawn(fit, level):
    """Which points lie outside the lines, and which are marked as contradicting them."""
    ax = lgmm.plots.funnel(fit, Figure().subplots(), levels=[level], overdispersed=True)
    x, y = ax.collections[0].get_offsets().data.T
    upper, lower, wide_upper, wide_lower = (np.interp(x, *line.get_data()) for line in ax.lines[:4])
    assert (wide_lower >= 0).all() and (wide_lower <= lower).all() and (wide_upper >= upper).all()
    marked = {tuple(point) for marks in ax.collections[1:] for point in marks.get_offsets().data}
    return (y > upper + 1e-9) | (y < lower - 1e-9), np.array([point in marked for point in zip(x, y, strict=True)])


def rejects(law, observed, level):
    return np.abs(law.cdf(observed) - law.pmf(observed) / 2 - 0.5) > level / 2


@pytest.mark.parametrize("level", [0.8, 0.998])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.may_warn("no detectable variation")
@pytest.mark.slow
def test_counts_lie_outside_exactly_when_their_test_rejects(family, level):
    rng = np.random.default_rng(0)
    center, exposure = np.arange(300), rng.lognormal(0, 1.5, 300)
    y = rng.poisson(exposure * rng.gamma(2, 0.5, 300))
    fit = lgmm.fit("y ~ offset(log(e)) + (1 | center)", {"y": y, "e": exposure, "center": center}, 1, family=family)
    mean = exposure * np.exp(fit.mixture.loc[1, "mean"])
    size = 1 / fit.parameters["estimate"].get("dispersion", np.nan)
    law = stats.poisson(mean) if family == "poisson" else stats.nbinom(size, size / (size + mean))
    outside, marked = drawn(fit, level)
    np.testing.assert_array_equal(outside, rejects(law, y, level))
    assert not marked.any()


@pytest.mark.parametrize("mean", [-3, 0, 4])
def test_events_lie_outside_exactly_when_their_test_rejects(mean):
    rng = np.random.default_rng(0)
    n = rng.integers(1, 300, 200)
    y = rng.binomial(n, special.expit(rng.normal(mean, 0.5, 200)))
    fit = lgmm.fit(TOTALS, {"hospital": range(200), "deaths": y, "operations": n}, 1)
    outside, marked = drawn(fit, 0.95)
    np.testing.assert_array_equal(outside, rejects(stats.binom(n, special.expit(fit.mixture.loc[1, "mean"])), y, 0.95))
    assert outside.any() and not marked.any()


def test_a_point_whose_case_mix_puts_it_on_the_other_side_is_marked():
    sim = lgmm.simulate("model0", centers=150, sizes=30)
    data, rng = sim.data.copy(), np.random.default_rng(0)
    data["x1"] += rng.normal(0, 2, 150)[data["center"] - 1]
    data["y"] = rng.binomial(1, special.expit(data["x1"] + rng.normal(0, 0.7, 150)[data["center"] - 1]))
    fit = lgmm.fit(sim.formula, data, 1)
    risks = special.expit(data[["x1", "x2"]] @ fit.coefficients["estimate"] + fit.mixture.loc[1, "mean"])
    exact = []
    for _, rows in pd.DataFrame({"risk": risks, "y": data["y"]}).groupby(data["center"]):
        masses = functools.reduce(np.convolve, ([1 - risk, risk] for risk in rows["risk"]))
        exact.append(abs(masses[: rows["y"].sum()].sum() + masses[rows["y"].sum()] / 2 - 0.5) > 0.95 / 2)
    outside, marked = drawn(fit, 0.95)
    np.testing.assert_array_equal(outside ^ marked, exact)
    assert marked.any()


@pytest.mark.parametrize("levels", [[], [95], 0.95])
def test_bad_levels_are_refused(one, levels):
    with pytest.raises(lgmm.InputError, match="levels"):
        lgmm.plots.funnel(one, levels=levels)
