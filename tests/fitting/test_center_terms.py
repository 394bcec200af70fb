"""Centre terms are fitted as covariates are, and reported as part of gamma."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.view import view_of

FORMULA, TERMS = "y ~ x1 + (1 | center)", "log(n())"


@pytest.fixture(scope="module")
def data():
    sizes = np.tile([8, 20, 50, 120], 15)
    sim = lgmm.simulate("model0", means=[1], sds=[0.3], beta=[0.5], sizes=sizes, center_terms={TERMS: -0.6})
    return sim.data.assign(z=np.log(sizes)[sim.data["center"] - 1])


@pytest.fixture(scope="module")
def fit(data):
    return lgmm.fit(FORMULA, data, 1, center_terms=TERMS)


@pytest.fixture(scope="module")
def as_covariate(data):
    return lgmm.fit("y ~ x1 + z + (1 | center)", data, 1)


def test_gamma_is_the_covariates_part_plus_what_it_leaves(data, fit, as_covariate):
    alpha, z = fit.center_coefficients.loc[TERMS], data.groupby("center")["z"].first()
    assert list(fit.coefficients.index) == ["x1"] and abs(alpha["estimate"] + 0.6) < 3 * alpha["se"]
    np.testing.assert_allclose(alpha, as_covariate.coefficients.loc["z"], rtol=1e-6)
    for column in ("gamma", "lower", "upper"):
        np.testing.assert_allclose(fit.centers[column], as_covariate.centers[column] + alpha["estimate"] * z, atol=1e-6)
    np.testing.assert_allclose(lgmm.outliers(fit)["p_value"], lgmm.outliers(as_covariate)["p_value"], rtol=1e-5)


def test_ratios_ranks_and_margins_include_the_terms_and_expected_totals_do_not(data, fit):
    slope, alpha = fit.coefficients["estimate"].iloc[0], fit.center_coefficients["estimate"].iloc[0]
    typical = fit.mixture.loc[1, "mean"] + alpha * data.groupby("center")["z"].first().mean()
    table = lgmm.standardized_ratios(fit)
    expected = special.expit(slope * data["x1"] + typical).groupby(data["center"]).sum()
    np.testing.assert_allclose(table["expected"], expected)
    np.testing.assert_allclose(table["predicted"], fit.predict(data).groupby(data["center"]).sum())
    ranks = lgmm.ranks(fit)
    np.testing.assert_array_equal(ranks["rank"], fit.centers["gamma"].rank())
    assert ranks["lower"][fit.centers["size"] == 8].min() > ranks["lower"][fit.centers["size"] == 120].max()
    roughly = stats.norm.sf(typical + 0.2, fit.centers["gamma"], fit.centers["gamma_sd"])
    np.testing.assert_allclose(lgmm.exceedance(fit, difference=0.2)["p_above"], roughly, atol=0.01)
    rules = lgmm.conventional_rules(fit)
    assert rules["expected"].sum() == pytest.approx(data["y"].sum())
    assert (rules["expected"] / fit.centers["size"]).corr(fit.centers["size"]) == pytest.approx(0, abs=0.4)


@pytest.mark.slow
def test_the_posterior_and_the_report_agree_with_the_fit(data, fit, tmp_path):
    result = lgmm.analyze(FORMULA, data, center_terms=TERMS, bootstrap=0)
    posterior = result.draws.idata.posterior
    assert posterior["alpha"].dims[-1] == "center_term" and list(posterior["term"].values) == ["x1"]
    row = result.draws.parameters.loc[TERMS]
    assert abs(row["mean"] - row["map"]) < 0.3 * row["sd"]
    np.testing.assert_allclose(posterior["gamma"].mean(("chain", "draw")), fit.centers["gamma"], atol=0.08)
    np.testing.assert_allclose(result.centers["expected"], lgmm.standardized_ratios(fit)["expected"], rtol=0.02)
    result.write(tmp_path)
    assert "with centres that have similar values" in (tmp_path / "report.html").read_text("utf-8") and not result.notes


@pytest.mark.may_warn("predicted as from new")
def test_a_saved_fit_predicts_known_and_new_centres(data, fit, as_covariate, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded, new = lgmm.load(tmp_path / "fit.json"), data[data["center"] <= 2].assign(center=lambda t: t["center"] + 99)
    assert str(loaded) == str(fit)
    for rows in (data.iloc[[0, 500]], new):
        np.testing.assert_allclose(loaded.predict(rows), as_covariate.predict(rows), rtol=1e-6)


@pytest.mark.may_warn("Larger centres tend", "Sampling was skipped", "higher predicted outcome tend")
def test_the_analysis_suggests_the_term_that_is_missing(data, sim):
    def suggestions(formula, rows):
        notes = lgmm.analyze(formula, rows, components=1, posterior=False).notes
        return [note.split('"')[1] for note in notes if "center_terms" in note]

    assert TERMS in suggestions(FORMULA, data) and not suggestions(sim.formula, sim.data)
    mixed = sim.data.assign(x1=sim.data["x1"] - 0.5 * sim.centers["gamma"][sim.data["center"]].to_numpy())
    assert suggestions(sim.formula, mixed) == ["mean(x1) + mean(x2)"]


def test_the_mean_of_a_factor_is_its_shares(data):
    rows = data.assign(ward=np.where(data["x1"] > 0.5, "b", "a"))
    shares = rows.assign(share=(rows["ward"] == "b").groupby(rows["center"]).transform("mean"))
    first, second = (lgmm.fit(FORMULA, shares, 1, center_terms=terms) for terms in ("mean(ward)", "share"))
    pd.testing.assert_frame_equal(first.centers, second.centers)


@pytest.mark.parametrize(
    ("term", "summary"),
    [
        ("mean(x = x1, na.rm = TRUE)", np.mean),
        ("sd(x1)", lambda x: np.std(x, ddof=1)),
        ("quantile(x1, 0.9)", lambda x: np.quantile(x, 0.9)),
        ("mean(x1 > mean(x1))", lambda x: np.mean(x > np.mean(x))),
    ],
)
def test_a_summary_is_each_centres_own(data, term, summary):
    found = view_of(lgmm.fit(FORMULA, data, 1, center_terms=term)).design.coding.center_matrix[:, 0]
    np.testing.assert_allclose(found, [summary(x.to_numpy()) for _, x in data.groupby("center")["x1"]])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("z + log(n())", "collinear"),
        ("I(x1^2)", "varies within centre 1"),
        ("mean(y)", "outcome"),
        ("(1|z)", "plain"),
        *((term, "a centre with itself") for term in ("I(z - mean(z))", "(z > median(z))", "(z > quantile(z, 0.5))")),
        ("mean(x1, trim = 0.25)", "trim"),
        ("mean(x1, 0.25)", "one column"),
        ("mean()", "missing"),
        ("n(x1)", "no arguments"),
        ("mean(log(x1 + 2))", "undefined|finite"),
    ],
)
def test_refusals(data, terms, message):
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.fit(FORMULA, data, 1, center_terms=terms)


@pytest.mark.may_warn("predicted as from new centres", "no detectable variation")
def test_a_new_centre_needs_no_trials_to_be_predicted(data):
    totals = data.assign(x=data["x1"] > 0).groupby(["center", "x"])["y"].agg(["sum", "size"]).reset_index()
    totals.columns = ["center", "x", "events", "n"]
    fit = lgmm.fit("cbind(events, n - events) ~ x + (1 | center)", totals, 1, center_terms="mean(x)")
    new = pd.DataFrame({"center": "new", "x": [True, False, False]})
    with pytest.warns(lgmm.AnalysisWarning, match="each counts as one case"):
        np.testing.assert_allclose(fit.predict(new), fit.predict(new.assign(n=7)))
