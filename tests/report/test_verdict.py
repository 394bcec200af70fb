"""What the verdict says, and that no degenerate centre puts an internal number in it."""

import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from oracle import BRISTOL, TOTALS
from scipy import stats

import lgmm_ppl as lgmm
from lgmm_ppl.report.export import summary, to_csv
from lgmm_ppl.report.words import noun_of

pytestmark = pytest.mark.may_warn("Sampling was skipped")


def of_estimates(law, components, **options):
    """Schools at the law's exact quantiles, measured precisely."""
    table = {"school": range(300), "y": law((np.arange(300) + 0.5) / 300), "se": np.full(300, 0.1)}
    options |= {"family": "gaussian", "known_se": "se", "posterior": False}
    return lgmm.analyze("y ~ (1 | school)", table, components=components, **options)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (stats.gamma(4).ppf, "a long upper tail"),
        (lambda level: -stats.gamma(4).ppf(level), "a long lower tail"),
        (stats.t(4).ppf, "heavy tails"),
    ],
)
@pytest.mark.slow
def test_components_of_one_peak_are_a_shape_and_not_groups(law, words):
    facts = summary(result := of_estimates(law, 2))
    assert facts["distinct_groups"] is False and f"has {words}" in facts["conclusion"][-3]
    assert "distinct groups:" not in str(result) and len(facts["named"]) == result.centers["outlier_flagged"].sum()


@pytest.mark.parametrize(("gap", "is_distinct"), [(1.8, False), (2.4, True)])
@pytest.mark.may_warn("weigh about the same")
def test_equal_components_are_groups_once_their_means_are_over_two_sds_apart(gap, is_distinct):
    x = np.linspace(-6, 9, 3000)
    result = of_estimates(lambda level: np.interp(level, stats.norm.cdf([x, x - gap]).mean(axis=0), x), 2)
    facts = summary(result)
    assert facts["distinct_groups"] is is_distinct
    assert ("Outside the largest of 2 distinct groups" in str(result)) == is_distinct


def test_grades_and_their_expected_errors_are_those_of_the_normal_posterior():
    result = of_estimates(stats.norm(0, 0.2).ppf, 1, higher_is="better")
    y, shrinkage = result.centers["observed"], 1 - 0.1**2 / result.centers["observed"].var(ddof=0)
    z = y * np.sqrt(shrinkage) / 0.1
    np.testing.assert_array_equal(
        result.centers["grade"], np.select([z > 1.96, z < -1.96], ["better", "worse"], "unclear")
    )
    headline, _, grades, *_ = summary(result)["conclusion"]
    count, wrong = (z > 1.96).sum(), stats.norm.sf(z[z.abs() > 1.96].abs()).sum()
    assert headline == "None of the 300 schools stands apart."
    assert f"typical: {count} worse (school 0, school 1, school 2 and {count - 3} more); {count} better (" in str(
        result
    )
    assert f"wrong way is about {wrong:.1f}." in grades and f"to {(shrinkage * y).max():.3f} in the mean" in grades


def test_a_flag_makes_both_its_statements_and_no_question_is_answered_unasked():
    text = " ".join(summary(lgmm.analyze(TOTALS, BRISTOL, components=1, posterior=False))["conclusion"])
    assert "most extreme 5% of hospitals" in text and "unless the distribution of hospitals has heavy tails" in text
    assert "margin" not in text and "bell curve" not in text


@pytest.mark.parametrize(
    ("column", "many"),
    [
        ("HospitalID", "hospitals"),
        ("facility_code", "facilities"),
        ("countyid", "counties"),
        ("school district", "districts"),
        ("class", "classes"),
        ("provnum", "centres"),
        ("hospital_type", "centres"),
        ("reward", "centres"),
    ],
)
def test_the_users_word_for_a_centre(column, many):
    assert noun_of(column).many == many


@pytest.mark.parametrize("delimiter", ",;\t")
def test_labels_stay_text_whichever_separator_a_spreadsheet_uses(delimiter):
    labels = ["A;=1+1;", "B\r=2+2", "C\n@x", "D\t+1", 'E;"=1"', "F,=1", " =1", "G; -cmd", "St Mary's; north-east"]
    text = to_csv(pd.DataFrame({"alternative": "a b", "center": labels, "size": 1}).set_index("alternative"))
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]
    read = pd.read_csv(io.StringIO(text))["center"]
    assert [label.replace("'", "") for label in read] == [label.replace("'", "") for label in labels]
    assert read.iloc[-1] == labels[-1]


def written(result, folder):
    """centers.csv, once every output has been searched for numbers that no data could give."""
    result.write(folder)
    page = re.sub(r'(src|data-value)="[^"]*"|<script.*', "", (folder / "report.html").read_text("utf-8"), flags=re.S)
    facts = json.loads((folder / "summary.json").read_text("utf-8"))
    shown = page[page.index("<main>") : page.index('<section id="model">')]
    for text in (shown, str(result).split("Latent mixture")[0], str(facts["named"])):
        assert not re.search(r"\b(nan|inf)\b|\de[-+]\d\d|(,\d{3}){3}", text)
    table = pd.read_csv(folder / "centers.csv", index_col=0)
    measures = table.filter(regex="^(observed|expected|predicted|smoothed|standardized|direct_)").abs()
    assert not ((measures > 1e9) | ((measures > 0) & (measures < 1e-20))).any(axis=None)
    return table


@pytest.mark.parametrize("status", [0, 1])
@pytest.mark.may_warn("nothing is expected of them")
@pytest.mark.slow
def test_a_centre_with_no_follow_up_has_no_measures(status, tmp_path):
    sim = lgmm.simulate("model0", centers=20, family="survival")
    extra = pd.DataFrame({"center": [99], "x1": 0.0, "x2": 0.0, "time": 0.0, "status": status})
    result = lgmm.analyze(sim.formula, pd.concat([sim.data, extra]), components=1, posterior=False, margin_ratio=1.1)
    row = written(result, tmp_path).loc[99]
    assert (row["observed"], row["expected"]) == (status, 0)
    assert row.filter(regex="ratio|rate|_value|grade|margin_error").isna().all()
    assert not row.filter(like="flagged").any() and not result.conventional.loc[99].filter(like="flagged").any()
    assert sum("no follow-up time" in note and "99" in note for note in result.notes) == 1
    assert "of the 20 centres" in str(result)


@pytest.mark.may_warn("not fixed by the data", "nothing is expected of them")
def test_centres_with_no_trials_no_events_only_events_or_one_case(tmp_path):
    extra = pd.DataFrame({"hospital": range(13, 18), "deaths": [0, 0, 6, 1, 0], "operations": [0, 30, 6, 1, 1]})
    table = written(lgmm.analyze(TOTALS, pd.concat([BRISTOL, extra]), components=2, posterior=False), tmp_path)
    assert table.loc[13].filter(regex="ratio|rate|_value|grade|lfdr").isna().all()
    assert table.drop(13).filter(regex="ratio|rate|_value|grade|lfdr").notna().all(axis=None)
    assert table.loc[14, "observed_ratio"] == 0 and table.loc[16, "outlier_p_value"] > 0.05


@pytest.mark.may_warn("expects no events")
def test_a_centre_with_no_expected_events_has_no_ratio(tmp_path):
    expected = np.append(1e-12, BRISTOL["operations"][1:] / 8)  # a stand-in for 0, which has no log
    table = BRISTOL.assign(expected=expected, deaths=BRISTOL["deaths"] * (BRISTOL["hospital"] > 1))
    formula = "deaths ~ offset(log(expected)) + (1 | hospital)"
    result = lgmm.analyze(formula, table, components=1, family="poisson", posterior=False)
    assert written(result, tmp_path).loc[1].filter(like="ratio").isna().all()
    assert any("expects no events" in note for note in result.notes)


@pytest.mark.may_warn("not fixed by the data")
def test_a_group_of_centres_with_no_events_is_called_that_and_does_not_inflate_reliability():
    deaths = np.append(np.zeros(4), stats.binom.ppf((np.arange(36) + 0.5) / 36, 60, 0.5))
    table = {"hospital": range(40), "deaths": deaths, "operations": np.full(40, 60)}
    result = lgmm.analyze(TOTALS, table, components=2, posterior=False)
    assert "Component 1 is made of hospitals with no events." in str(result)
    variance = result.gaussian.mixture.loc[1, "sd"] ** 2
    assert result.centers["reliability"].median() == pytest.approx(variance / (variance + 4 / 60), abs=0.005)
