import contextlib
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import chromium, opened, shown_codes
from matplotlib.figure import Figure

import lgmm_ppl as lgmm
from lgmm_ppl.support import files

pytestmark = pytest.mark.may_warn("rows for missing values", "Monte Carlo error")

AWKWARD = ["=1+1", "+a", "-b", "@c", "-5", "<img src=x onerror=\"document.title='ran'\">", "$\\bad{$", "Zoë"]
NAMES = {"report.html", "centers.csv", "coefficients.csv", "summary.json", "fit.json"}


@pytest.fixture(scope="module")
def result(sim):
    flagged = sim.centers.index[sim.centers["component"] == 2]
    labels = sim.data["center"].astype(str).replace(dict(zip(map(str, flagged), AWKWARD, strict=False)))
    data = sim.data.assign(center=labels).rename(columns={"x2": "<b>x</b>"})
    data.loc[0, "x1"] = np.nan
    return lgmm.analyze(
        "y ~ x1 + `<b>x</b>` + (1 | center)", data, margin_ratio=1.25, higher_is="worse", bootstrap=0, null=1
    )


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("out")
    result.write(path)
    return path


def test_the_files_hold_the_result(result, folder):
    assert {path.name for path in folder.iterdir()} == NAMES
    centers = pd.read_csv(folder / "centers.csv", dtype={"center": str})
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    np.testing.assert_allclose(centers["lfdr"], lgmm.screen(result.draws)["lfdr"], atol=1e-12)
    np.testing.assert_allclose(centers["lfdr_plugin"], lgmm.screen(result.fit)["lfdr"], atol=1e-12)
    assert {"'=1+1", "'+a", "'-b", "'@c", "-5", "Zoë"} <= set(centers["center"])
    assert (summary["event"], summary["rows_dropped"], summary["missing"], summary["components"]) == (
        "1",
        1,
        {"x1": 1},
        2,
    )
    assert "=1+1" in summary["flagged"] and summary["settings"]["seed"] == 0 and summary["distinct_groups"]
    assert lgmm.load(folder / "fit.json").loglik == result.fit.loglik


def test_users_text_is_escaped_and_nothing_is_fetched(result, folder):
    page = (folder / "report.html").read_text("utf-8")
    for html in (page, result._repr_html_(), result.fit._repr_html_(), result.draws._repr_html_()):
        assert "<img src=x" not in html and "<b>x" not in html and "&lt;b&gt;x" in html
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "odds ratio" in page and "does not prove" in page


def test_the_report_in_a_browser(result, folder):
    with chromium() as browser, opened(browser, folder / "report.html") as page:
        assert page.title() == "Risk-adjusted rate of y = 1, by centre"
        widths = page.locator("img").evaluate_all("images => images.map((image) => image.naturalWidth)")
        assert len(widths) == 9 and min(widths) > 0
        assert "Outside the reference of 2 distinct groups" in page.inner_text("#glance")
        page.get_by_role("button", name="Observed").click()
        observed = page.locator("#center-table td.observed").all_inner_texts()
        assert list(map(float, observed)) == sorted(result.centers["observed"])
        page.check("#only-flagged")
        is_flagged = result.centers[["flagged", "margin_flagged", "outlier_flagged"]].any(axis=1)
        assert set(shown_codes(page)) == set(result.centers.index[is_flagged])
        page.fill("#search", "zoë")
        assert shown_codes(page) == ["Zoë"]


@pytest.mark.parametrize("name", ["caterpillar", "funnel", "lfdr", "mixture", "ranks", "shrinkage"])
def test_plots_take_and_return_axes(result, name):
    for source in (result, result.fit, result.draws):
        ax = Figure().subplots()
        assert getattr(lgmm.plots, name)(source, ax) is ax
        assert ax.has_data() and ax.get_xlabel()
        if legend := ax.get_legend():
            assert legend.get_window_extent().y1 < ax.get_window_extent().y0


def test_labels_are_not_read_as_mathematics(sim):
    data = sim.data[sim.data["center"] <= 15]
    fit = lgmm.fit(sim.formula, data.assign(center=data["center"].astype(str).replace("1", "$\\bad{$")), 1)
    ax = lgmm.plots.caterpillar(fit, Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert len(ax.get_xticklabels()) == 15
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 1], fit.centers["gamma"] - fit.mixture.loc[1, "mean"])


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_earlier_results_whole(tmp_path, monkeypatch, failure):
    paths, calls = [tmp_path / name for name in sorted(NAMES)], []
    files.write_atomically(dict.fromkeys(paths, "earlier"))

    def fail_on_the_third(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise failure

    monkeypatch.setattr(files, "fsync", fail_on_the_third)
    with pytest.raises((lgmm.InputError, KeyboardInterrupt)):
        files.write_atomically(dict.fromkeys(paths, "later"))
    assert {path: path.read_text() for path in Path(tmp_path).iterdir()} == dict.fromkeys(paths, "earlier")


@pytest.fixture(scope="module")
def with_units():
    sim = lgmm.simulate("model0", centers=12, units=3, sizes=30, parameters={"unit_sd": 0.5})
    return lgmm.analyze(sim.formula, sim.data, components=1, posterior=False)


@pytest.mark.may_warn("Sampling was skipped", "by more than chance")
@pytest.mark.parametrize("case", ["unchanged", "edited", "read"])
@pytest.mark.slow
def test_an_earlier_runs_units_are_removed_only_if_they_are_unchanged_and_were_not_read(with_units, case, tmp_path):
    with_units.write(tmp_path)
    units = tmp_path / "units.csv"
    if case == "edited":
        units.write_text(units.read_text().replace("\n", ",checked\n"))
    data = units if case == "read" else pd.read_csv(units)
    later = lgmm.analyze("cbind(observed, cases - observed) ~ (1 | center)", data, components=1, posterior=False)
    with pytest.warns(lgmm.AnalysisWarning, match="left in place") if case == "edited" else contextlib.nullcontext():
        later.write(tmp_path)
    assert units.exists() == (case != "unchanged")


@pytest.mark.may_warn("Sampling was skipped")
def test_results_never_overwrite_their_input_by_whatever_name_it_was_read(sim, tmp_path):
    sim.data.to_csv(tmp_path / "centers.csv")
    (tmp_path / "link.csv").symlink_to(tmp_path / "centers.csv")
    with pytest.raises(lgmm.InputError, match="would overwrite the input"):
        lgmm.analyze(sim.formula, tmp_path / "link.csv", components=1, posterior=False).write(tmp_path)
    assert len(pd.read_csv(tmp_path / "centers.csv")) == len(sim.data)
