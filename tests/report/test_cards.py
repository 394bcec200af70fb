"""A simulated table with a published one's features: codes and names, a suppressed count, a drift and a recovery."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from browser import chromium, seen_in_browser
from scipy.special import expit

import lgmm_ppl as lgmm
from lgmm_ppl.report.findings import places

pytestmark = pytest.mark.may_warn(
    "taken as missing", "rows for missing values", "Sampling was skipped", "no rows in the latest period"
)

FORMULA = "cbind(y, n - y) ~ (1 | code)"
NAMES = {
    0: "Guy's H\u00f4pital St. Anne",
    1: "Cedars-Sinai",
    2: "</script><img src=x onerror=alert(1)>",
    3: "Twin",
    4: "Twin",
}
DRIFTER, RECOVERED, CLOSED = 100, 105, 106


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    center, year = np.indices((60, 5)).reshape(2, -1)
    level = rng.normal(-1.5, 0.3, 60)[center] + 0.2 * (center == 0) * year + 1.2 * (center == 5)
    rows = pd.DataFrame({"code": 100 + center, "year": 2016 + year, "n": rng.integers(600, 1200, len(year))})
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
    return lgmm.analyze(
        FORMULA, table, components=1, posterior=False, higher_is="worse", names="Hospital", target=0.15, **OPTIONS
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
    assert summary["rows_dropped"] == 1 and summary["trend_flagged"] == [DRIFTER]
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


def test_the_table_in_a_browser(result, page, tmp_path):
    script = """
      const shown = () => [...document.querySelectorAll("#center-table tbody tr")].filter((r) => r.offsetHeight);
      const set = (id, value) => {
        const box = document.getElementById(id);
        box[typeof value == "boolean" ? "checked" : "value"] = value;
        box.dispatchEvent(new Event("input"));
        return shown().map((r) => Number(r.dataset.code));
      };
      const holder = document.querySelector("#centers .scroll");
      seen.overflow = [holder.scrollWidth - holder.clientWidth, document.documentElement.scrollWidth - innerWidth];
      const heading = document.querySelectorAll("#center-table button")[4];
      seen.last = [0, 1].map(() => (heading.click(), shown().at(-1).dataset.code));
      seen.found = ["guys", "anne st. hopital", "Cedars Sinai", "159"].map((text) => set("search", text));
      set("search", "");
      seen.worse = set("grade", "worse").length;
      set("grade", "");
      seen.flagged = set("only-flagged", true);
      holder.style.width = "350px";
      holder.scrollLeft = 200;
      seen.name = shown()[0].cells[0].getBoundingClientRect().left - holder.getBoundingClientRect().left;
      const card = document.getElementById("card");
      seen.cards = [105, 102].map((code) => ((location.hash = `card=${code}`), openCard(), card.innerText));
      seen.drawn = ["svg", "img"].map((tag) => document.querySelectorAll(`#card ${tag}`).length);
    """
    seen = seen_in_browser(page, script, tmp_path)
    assert max(seen["overflow"]) <= 0 and abs(seen["name"]) < 1 and seen["last"] == [str(CLOSED)] * 2
    assert seen["found"] == [[100], [100], [101], [159]] and DRIFTER in seen["flagged"] and len(seen["flagged"]) < 5
    assert seen["worse"] == (result.centers["grade"] == "worse").sum()
    assert "0 of 3 cases" in seen["cards"][0] and "rests on earlier periods" in seen["cards"][0]
    assert NAMES[2] in seen["cards"][1] and seen["drawn"] == [2, 0]


def test_in_print_headings_repeat_and_a_card_is_one_page(page, tmp_path):
    if not shutil.which("pdftotext"):
        pytest.skip("Poppler is not installed")

    def printed(link):
        chromium(f"--print-to-pdf={tmp_path / 'page.pdf'}", page.as_uri() + link, profile=tmp_path)
        return subprocess.run(
            ["pdftotext", "-layout", tmp_path / "page.pdf", "-"], capture_output=True, encoding="utf-8", check=True
        ).stdout.split("\f")[:-1]

    listing = [text for text in printed("") if len(re.findall(r"Site \d+ +[\d,]+ +\d+ +\d+ +[\d.]+%", text)) > 2]
    assert len(listing) > 1 and all(re.search("Observed +Expected", text) for text in listing)
    assert len(printed(f"#card={DRIFTER}")) == 1
