"""A simulated table with a published one's features: codes and names, a suppressed count, a drift and a recovery."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from browser import LAPTOP, PHONE, chromium, opened, shown_codes
from scipy.special import expit

import lgmm_ppl as lgmm
from lgmm_ppl.report import league
from lgmm_ppl.report.cards.content import cards
from lgmm_ppl.report.findings import as_shown, is_named, places
from lgmm_ppl.report.named import disagreements

pytestmark = [
    pytest.mark.slow,
    pytest.mark.may_warn(
        "taken as missing", "rows for missing values", "Sampling was skipped", "no rows in the latest period"
    ),
]

FORMULA = "cbind(y, n - y) ~ (1 | hospital_code)"
NAMES = {
    0: "Guy's H\u00f4pital St. Anne",
    1: "Cedars-Sinai",
    2: "</script><img src=x onerror=alert(1)>",
    3: "Twin",
    4: "Twin",
    8: "Baylor Scott & White Medical Center-Irving",
    9: "Womans Hospital-Texas",
    10: "CHI St Lukes Health",
    12: "Mountain View",
    13: "Mt Sinai Western",
}
DRIFTER, RECOVERED, CLOSED, OUTLIER, CHANGED = 100, 105, 106, 107, 111
TITLE = "Births <b>& deaths</b> </title>"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    center, year = np.indices((60, 5)).reshape(2, -1)
    level = rng.normal(-1.5, 0.3, 60)[center] + 0.2 * (center == 0) * year + 1.2 * (center == 5)
    level += 1.9 * (center == 7) + 0.6 * (center == 11) * ((year == 4) - 1.0)
    rows = pd.DataFrame({"hospital_code": 100 + center, "year": 2016 + year, "n": rng.integers(600, 1200, len(year))})
    rows["y"] = rng.binomial(rows["n"], expit(level)).astype(str)
    rows["Hospital"] = [
        NAMES.get(c, f"Site {c}") if t == 4 or c == 6 else "Old name" for c, t in zip(center, year, strict=True)
    ]
    rows.loc[(center == 5) & (year == 4), ["y", "n"]] = "0", 3
    rows.loc[(center == 6) & (year == 4), "y"] = "s"
    return pd.concat([rows, rows[:3].assign(year="2020 Aug", y="many")], ignore_index=True)


OPTIONS = {"period": "year", "subset": 'year != "2020 Aug"', "missing": ["s"]}


@pytest.fixture(scope="module")
def result(table):
    words = {"title": TITLE, "outcome": "<i>first</i> caesareans", "names": "Hospital", "higher_is": "worse"}
    return lgmm.analyze(
        FORMULA, table, components=1, posterior=False, target=0.15, margin_ratio=1.5, **words, **OPTIONS
    )


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    result.write(folder := tmp_path_factory.mktemp("report"))
    return folder / "report.html"


def test_subset_and_missing_are_the_same_as_editing_the_file(table, result, page):
    edited = table[:300].query("y != 's'").astype({"y": int, "year": int})
    assert lgmm.fit(FORMULA, edited, 1, period="year").loglik == pytest.approx(result.fit.loglik, abs=1e-6)
    assert any("not missing at random" in note for note in result.notes)
    summary = json.loads(page.with_name("summary.json").read_text("utf-8"))
    assert summary["rows_dropped"] == 1 and DRIFTER in summary["trend_flagged"]
    assert [summary["settings"][key] for key in ("subset", "missing", "names", "target")] == [
        OPTIONS["subset"],
        ["s"],
        "Hospital",
        0.15,
    ]


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"subset": None}, "subset"),
        ({"missing": None}, r"missing=\['s'\]"),
        ({"subset": "n"}, "true or false"),
        ({"subset": "n < 0"}, "No row"),
        ({"subset": "open('x') == 1"}, "cannot call"),
        ({"subset": "nowhere > 1"}, "no column 'nowhere'"),
        ({"names": "nowhere"}, "no column 'nowhere'"),
        ({"target": 15}, "proportion"),
        ({"title": 5}, "title must be some words"),
        ({"outcome": " "}, "outcome must be some words"),
    ],
)
def test_refusals_name_the_cause_or_the_option_that_mends_it(table, changed, message):
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.analyze(FORMULA, table, components=1, **OPTIONS | changed)


def test_every_figure_can_be_checked_by_hand(table, result):
    own, row = table[:5].astype({"y": int}), result.centers.loc[DRIFTER]
    assert (row["cases"], row["observed"], row["observed_earlier"]) == (own["n"][4], own["y"][4], own["y"][:4].sum())
    np.testing.assert_allclose(result.units.loc[DRIFTER, "crude_rate"], own["y"] / own["n"])
    latest = result.units.xs(2020, level=1)
    np.testing.assert_allclose(latest["expected"], result.centers.loc[latest.index, "expected"])
    assert row["name"] == NAMES[0] and result.centers.loc[CLOSED, "name"] == "Site 6"
    clear = result.centers.query("cases > 100 and abs(crude_rate - 0.15) > 0.05")
    assert ((clear["target_grade"] == "worse") == (clear["crude_rate"] > 0.15)).all()
    assert places(result)["rank"].idxmin() == result.centers["effect"][result.centers["cases"] > 0].idxmin()
    flipped = lgmm.analyze(FORMULA, table, components=1, posterior=False, higher_is="better", **OPTIONS)
    assert places(flipped)["rank"].idxmin() == flipped.centers["rank"].idxmax()


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def test_the_printed_verdict_starts_as_the_page_does(result):
    heading, measured, rows = str(result).split("\n\n")[:3]
    assert result.centers.query("outlier_flagged").index.tolist() == [RECOVERED, OUTLIER]
    assert heading == f"{TITLE}\n2 of the 59 hospitals stand apart, both worse."
    assert "the rate of <i>first</i> caesareans in 59 hospitals" in measured
    assert "Changed suddenly in 2020: 1 worse (Site 11)" in rows.splitlines()


@pytest.mark.parametrize("screen", [LAPTOP, PHONE])
def test_the_first_screen_says_what_was_measured_and_links_to_whom_each_rule_names(result, page, browser, screen):
    with opened(browser, page, screen) as seen:
        assert seen.title() == seen.inner_text("main h1") == TITLE
        assert "the rate of <i>first</i> caesareans" in seen.inner_text("#conclusion")
        rows = {row.locator("dt").inner_text(): row for row in seen.locator("#glance > div").all()}
        for heading, code in [
            ("Stand apart from the rest", OUTLIER),
            ("Changed suddenly in 2020", CHANGED),
            ("Drifted steadily", DRIFTER),
            ("Clearly differ from typical", OUTLIER),
            ("Clearly differ from the target of 15.0%", OUTLIER),
            ("Differ by more than a factor of 1.5 in odds", OUTLIER),
        ]:
            assert rows[heading].locator("a").first.get_attribute("href") == f"#card={code}"
        assert (
            f"{(result.centers['grade'] == 'better').sum()} better:" in rows["Clearly differ from typical"].inner_text()
        )
        box = rows["Clearly differ from typical"].bounding_box()
        assert box["y"] + box["height"] < screen["height"]


def test_search_filters_and_sorting(result, page, browser):
    searches = {
        "guys": ["100"],
        "anne saint hopital": ["100"],
        "Cedars Sinai": ["101"],
        "159": ["159"],
        "hospital 159": ["159"],
        "Baylor Scott and White": ["108"],
        "Woman's Hospital of Texas": ["109"],
        "Saint Luke's": ["110"],
        "saint": ["100", "110"],
        "mount": ["112", "113"],
        "of": [],
    }
    with opened(browser, page) as seen:
        for _ in range(2):  # a centre with no figure comes last, whichever way the column is sorted
            seen.get_by_role("button", name="Crude rate").click()
            assert shown_codes(seen)[-1] == str(CLOSED)
        for text, codes in searches.items():
            seen.fill("#search", text)
            assert sorted(shown_codes(seen)) == codes, text
        seen.fill("#search", "site 6")  # it would sort last
        assert shown_codes(seen)[0] == str(CLOSED) and len(shown_codes(seen)) > 3
        seen.fill("#search", "")
        assert shown_codes(seen)[-1] == str(CLOSED) and not seen.inner_text("#count")
        for grade, wanted in {"worse": "worse", "no grade": ""}.items():
            seen.select_option("#grade", grade)
            assert set(map(int, shown_codes(seen))) == set(result.centers.index[result.centers["grade"] == wanted])


@pytest.mark.parametrize("screen", [LAPTOP, PHONE])
@pytest.mark.parametrize("way", ["back", "link", "link from a card that was opened directly"])
def test_leaving_a_card_returns_to_its_row(page, browser, screen, way):
    with opened(browser, page, screen, link="#card=150" if "directly" in way else "") as seen:
        row = seen.locator("tr[data-code='150']")
        if "directly" not in way:
            row.locator("td").first.click()
        seen.wait_for_selector("#card")
        seen.go_back() if way == "back" else seen.click("#card .controls a")
        seen.wait_for_selector("main")
        assert seen.evaluate("document.activeElement.hash") == "#card=150"
        assert is_uncovered(row.locator("a"))


def is_uncovered(link):
    """Whether it is on the screen, with nothing drawn over it."""
    return link.evaluate(
        """(link) => {
          const box = link.getClientRects()[0];
          return document.elementFromPoint(box.left + 2, box.top + 2) === link;
        }"""
    )


@pytest.mark.parametrize("screen", [LAPTOP, PHONE])
def test_a_focused_row_is_never_under_the_headings(page, browser, screen):
    with opened(browser, page, screen) as seen:
        seen.locator("#center-table tbody a").last.focus()
        for _ in range(25):
            seen.keyboard.press("Shift+Tab")
            assert is_uncovered(seen.locator(":focus"))


@pytest.mark.parametrize("link", ["#card=999", "#card=%E0%A4%A", "#card=", "#card", "#card=constructor"])
def test_a_link_to_no_card_says_so(page, browser, link):
    with opened(browser, page, link=link) as seen:
        assert "no such card" in seen.inner_text("body") and not seen.is_visible("main")
        seen.click("#no-card a")
        seen.wait_for_selector("#search")


def test_on_a_phone_nothing_lies_off_the_screen_and_no_number_is_split(page, browser):
    faults = """(selector) => [...document.querySelectorAll(selector)].filter((cell) => {
      const box = cell.getBoundingClientRect();
      const numbers = [...cell.childNodes].filter((node) => node.nodeType === Node.TEXT_NODE).flatMap((node) =>
        [...node.data.matchAll(/[\\d.,]+%?/g)].map((match) => {
          const range = new Range();
          range.setStart(node, match.index);
          range.setEnd(node, match.index + match[0].length);
          return range.getClientRects().length;
        }));
      const overflows = box.right > innerWidth || cell.scrollWidth > Math.ceil(box.width) + 1;
      return overflows || numbers.some((lines) => lines > 1);
    }).map((cell) => cell.textContent)"""
    with opened(browser, page, PHONE) as seen:
        row = seen.locator(f"tr[data-code='{OUTLIER}']").inner_text()
        assert "%" in row and "worse" in row and "stands apart" in row
        assert seen.evaluate(faults, "#center-table td, #center-table th, #center-table small") == []
    with opened(browser, page, PHONE, f"#card={DRIFTER}") as seen:
        assert seen.evaluate(faults, "#card td, #card th, #card b, #card p") == []
        assert seen.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def card_text(browser, page, code):
    with opened(browser, page, link=f"#card={code}") as seen:
        assert seen.locator("#card img, #card i").count() == 0
        return seen.inner_text("#card")


def test_a_card_stands_alone(result, page, browser):
    text = card_text(browser, page, OUTLIER)
    row = result.centers.loc[OUTLIER]
    for words in (TITLE, "first</i> caesareans", "the target of 15.0%", "a factor of 1.5 in odds", "59 of 59 ("):
        assert words in text
    assert f"{row['smoothed_ratio_lower']:.2f} to {row['smoothed_ratio_upper']:.2f}, decides the grade" in text
    latest = re.search(r"\n2020\t.*\t(.*)", text)
    assert latest[1] == f"{row['direct_rate']:.1%}"
    assert NAMES[2] in card_text(browser, page, 102)

    recovered = card_text(browser, page, RECOVERED)
    assert "0 of 3 cases" in recovered and "rests on earlier periods" in recovered
    closed = card_text(browser, page, CLOSED)
    assert "there is no grade" in closed and "count towards" not in closed and "Place" not in closed


def test_in_print_headings_repeat_a_filter_shows_and_a_card_is_one_page(page, browser, tmp_path):
    if not shutil.which("pdftotext"):
        pytest.skip("Poppler is not installed")

    def printed(seen):
        seen.pdf(
            path=tmp_path / "page.pdf", format="A4", margin=dict.fromkeys(["top", "bottom", "left", "right"], "1cm")
        )
        command = ["pdftotext", "-layout", tmp_path / "page.pdf", "-"]
        return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout.split("\f")[:-1]

    with opened(browser, page) as seen:
        whole = printed(seen)
        seen.select_option("#grade", "worse")
        assert re.search(r"Filtered: \d+ of the 60 hospitals are shown, those graded worse", "".join(printed(seen)))
    listing = [text for text in whole if len(re.findall(r"Site \d+ +[\d,]+ +\d+ +\d+ +[\d.]+%", text)) > 2]
    assert len(listing) > 1 and all(re.search("Observed +Expected", text) for text in listing)
    assert "Filtered" not in "".join(whole)
    with opened(browser, page, link=f"#card={DRIFTER}") as seen:
        assert len(printed(seen)) == 1


def cards_of(result):
    shown = as_shown(result)
    return cards(shown, league.records(shown))["centers"]


def test_a_card_marks_a_unit_only_where_it_differs_from_its_own_centre():
    rng = np.random.default_rng(0)
    hospital, ward = np.indices((20, 6)).reshape(2, -1)
    level = rng.normal(-2, 0.2, 20)[hospital] + rng.normal(0, 0.12, 120) + 1.5 * (hospital == 0)
    level[7] += 1.5
    sizes = np.where(hospital == 0, 40, 800)
    rows = {"hospital": hospital, "ward": ward, "n": sizes, "y": rng.binomial(sizes, expit(level))}
    result = lgmm.analyze("cbind(y, n - y) ~ (1 | hospital/ward)", rows, components=1, posterior=False)
    by_code = cards_of(result)
    assert (result.units.loc[0, "grade"] == "higher").all()
    assert {row[-1] for row in by_code["0"]["rows"]} == {"\u2013"} and by_code["0"]["name"] == "Hospital 0"
    assert by_code["1"]["rows"][0][::5] == ["1", "higher, stands apart"]
    assert "within their hospital: 1 higher (ward 1 in hospital 1)" in str(result)


def test_a_card_explains_a_mark_that_its_own_test_contradicts():
    sim = lgmm.simulate("model0", centers=30, means=[0], sds=[0.5], sizes=50)
    lone = pd.DataFrame({"center": [99], "x1": -0.8, "x2": -0.8, "y": 1})
    by_code = cards_of(lgmm.analyze(sim.formula, pd.concat([sim.data, lone]), components=1, posterior=False))
    result = lgmm.fit(sim.formula, pd.concat([sim.data, lone]), 1)
    assert lgmm.standardized_ratios(result).loc[99, "expected"] > 0.025  # the chance of its one event
    assert "1 of 1 case (100.0%)" in by_code["99"]["sentences"][0] and "99.8% limits" in by_code["99"]["doubt"]


def test_a_survival_card_gives_the_time_at_risk_and_says_which_figure_decides():
    data = lgmm.simulate("model0", centers=20, family="survival", sds=[0.15], sizes=150, seed=3).data
    data = data.assign(days=365 * data["time"])
    result = lgmm.analyze("Surv(days, status) ~ x1 + x2 + (1 | center)", data, components=1, posterior=False)
    by_code = cards_of(result)
    own = data[data["center"] == 1]
    rate, per = re.search(r"days at risk, a rate of ([\d.]+) per ([\d,]+) days", by_code["1"]["sentences"][0]).groups()
    assert f"{own['days'].sum():,.0f} days at risk" in by_code["1"]["sentences"][0]
    assert float(rate) / float(per.replace(",", "")) == pytest.approx(own["status"].sum() / own["days"].sum(), rel=0.01)
    centers = result.centers
    seems_to_differ = (centers["observed_ratio_lower"] > 1) | (centers["observed_ratio_upper"] < 1)
    explained = [int(code) for code, card in by_code.items() if "Taken alone" in card["sentences"][1]]
    assert explained and set(explained) == set(centers.index[seems_to_differ & (centers["grade"] == "unclear")])


def test_the_table_of_conventional_rules_gives_this_reports_own_grade_and_flag(result):
    table = disagreements(result)
    assert (table["grade here"] == result.centers.loc[table.index, "grade"]).all()
    assert ((table["flag here"] != "none") == is_named(result)[table.index]).all()


def like_hospitals(rng, count=150):
    return pd.DataFrame({"hospital": range(count), "n": rng.integers(100, 2000, count)})


def test_the_interval_that_a_card_prints_agrees_with_its_grade():
    rng = np.random.default_rng(0)
    rows = like_hospitals(rng, 400)
    rows["y"] = rng.binomial(rows["n"], expit(rng.normal(-2, 0.15, len(rows))))
    by_code = cards_of(lgmm.analyze("cbind(y, n - y) ~ (1 | hospital)", rows, components=1, posterior=False))
    ends = []
    for card in by_code.values():
        *interval, verdict = re.search(r"(\S+) to (\S+), decides the grade. It (\w+) 1", card["sentences"][1]).groups()
        lower, upper = map(float, interval)
        assert (lower <= 1 <= upper) == (verdict == "includes")
        ends += interval
    assert any(end.startswith("1.00") for end in ends)


@pytest.mark.may_warn("no detectable variation")
def test_with_no_variation_no_interval_is_said_to_decide():
    rows = like_hospitals(np.random.default_rng(0)).assign(teaching=lambda rows: rows.index % 2)
    rows["y"] = (rows["n"] * (0.1 + 0.1 * rows["teaching"])).round()
    options = {"center_terms": "teaching", "components": 1, "posterior": False}
    for card in cards_of(lgmm.analyze("cbind(y, n - y) ~ (1 | hospital)", rows, **options)).values():
        assert "vary no more than chance" in card["sentences"][1] and "interval" not in card["sentences"][1]


@pytest.mark.may_warn("no detectable variation")
def test_a_card_reconciles_a_flag_with_an_unclear_grade():
    rng = np.random.default_rng(0)
    rows = like_hospitals(rng)
    rows["y"] = rng.binomial(rows["n"], 0.1)
    rows.loc[0, ["n", "y"]] = 20, 11
    result = lgmm.analyze("cbind(y, n - y) ~ (1 | hospital)", rows, components=1, posterior=False)
    assert result.centers.loc[0, ["grade", "outlier_flagged"]].tolist() == ["unclear", True]
    why = cards_of(result)["0"]["sentences"][1]
    assert "stands apart all the same" in why and "by chance" not in why


@pytest.mark.parametrize("higher_is", ["worse", "better"])
def test_equal_centres_share_the_same_place_whichever_way_is_better(higher_is):
    rows = {"hospital": range(6), "n": 500, "y": [20, 60, 60, 100, 100, 160]}
    result = lgmm.analyze(
        "cbind(y, n - y) ~ (1 | hospital)", pd.DataFrame(rows), components=1, posterior=False, higher_is=higher_is
    )
    shown = places(result)
    assert sorted(shown["rank"]) == [1, 2, 2, 4, 4, 6]
    assert shown["rank"].between(shown["rank_lower"], shown["rank_upper"]).all()


def test_a_grade_that_turns_on_the_seed_is_called_a_close_call():
    rng = np.random.default_rng(0)
    rows = like_hospitals(rng, 300)
    rows["y"] = rng.binomial(rows["n"], expit(rng.normal(-2, 0.2, len(rows))))
    first, second = (
        lgmm.analyze("cbind(y, n - y) ~ (1 | hospital)", rows, components=1, target=0.11, seed=seed) for seed in (0, 1)
    )
    reasons = pd.Series({int(code): card["sentences"][1] for code, card in cards_of(first).items()}).sort_index()
    for column, words in [("grade", "The grade is a close call"), ("target_grade", "target is a close call")]:
        has_changed = first.centers[column] != second.centers[column]
        is_close = reasons.str.contains(words)
        assert has_changed.any() and is_close[has_changed].all() and is_close.mean() < 0.15
