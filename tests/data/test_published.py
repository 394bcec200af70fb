"""Published tables as they come: totals, suppressed counts, merged cells, and dates as follow-up."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reading import assert_same, clean, design

import benchmarks.totals
import lgmm_ppl as lgmm
from lgmm_ppl.data.files.sources import read_table
from lgmm_ppl.data.new_rows import code_new_rows

EVENTS, COUNTS = "cbind(ev, n - ev) ~ (1 | site)", "ev ~ offset(log(e)) + (1 | site)"
REGIONS = np.repeat(["North", "Isle", "East", "South"], [7, 1, 4, 8])


def hospitals(years=(2020,)):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        [(f"H{j}", r, y) for y in years for j, r in enumerate(REGIONS)], columns=["site", "area", "year"]
    )
    n = rng.integers(30, 400, len(table))
    return table.assign(n=n, ev=rng.binomial(n, 0.05), e=n * 0.04871)


def summed(table, by, **labels):
    return table.groupby(by, sort=False)[["n", "ev", "e"]].sum().reset_index().assign(**labels)


def stacked(*parts, by=None):
    table = pd.concat(parts, ignore_index=True)
    return table if by is None else table.iloc[np.argsort(pd.factorize(table[by])[0], kind="stable")]


def layouts():
    one, several = hospitals(), hospitals((2020, 2021, 2022))
    england, regions = summed(one, "year", site="England"), summed(one, "area", site=lambda t: t["area"])
    by_year = summed(several, "year", site=lambda t: "UK " + t["year"].astype(str))
    return {
        "top": (one, stacked(england, one)),
        "bottom": (one, stacked(one, england)),
        "no label": (one, stacked(one, england.assign(site=None))),
        "each year": (several, stacked(several, summed(several, "year", site="England"), by="year")),
        "a label for each year": (several, stacked(several, by_year).sort_values("n")),
        "each centre": (several, stacked(several, summed(several, "site", year="All"))),
        "each centre and year": (several, stacked(several, summed(several, "site"), by_year)),
        "subtotals below": (one, stacked(one, regions, by="area").drop(columns="area")),
        "subtotals above": (one, stacked(regions, one, by="area").drop(columns="area")),
        "subtotals together": (one, stacked(regions, one).drop(columns="area")),
        "subtotals and total": (one, stacked(stacked(one, regions, by="area"), england).drop(columns="area")),
        "total and subtotals together": (one, stacked(england, regions, one).drop(columns="area")),
        "subtotals by a column": (one, stacked(england, regions, one)),
    }


LAYOUTS = layouts()


ON_ARITHMETIC_ALONE = (
    "a label for each year",
    "each centre and year",
    *(name for name in LAYOUTS if "subtotals" in name),
)
OUTCOMES = [(EVENTS, "binary"), (COUNTS, "count"), ("ev ~ (1 | site)", "count")]


def labelled(published):
    """With each total's label saying so."""
    is_made_up = published["site"].notna() & ~published["site"].str.startswith("H", na=False)
    return published.assign(site=published["site"].mask(is_made_up, published["site"] + " total"))


def assert_only_hospitals(read, plain):
    assert list(read.labels) == [f"H{j}" for j in range(20)]
    assert (len(read.rows.y), read.rows.y.sum()) == (len(plain), plain["ev"].sum())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("formula", "kind"), OUTCOMES)
def test_labelled_totals_are_left_out_and_named(layout, formula, kind):
    plain, published = LAYOUTS[layout]
    read = design(labelled(published).round({"e": 1}), formula, kind)
    assert_only_hospitals(read, plain)
    [note] = read.notes
    assert note.startswith(f"Left out {len(published) - len(plain)} of {len(published)} rows as totals")


@pytest.mark.parametrize(
    ("layout", "formula", "kind"),
    [(layout, *outcome) for layout in ("top", "bottom") for outcome in OUTCOMES[:2]]
    + [("each year", *outcome) for outcome in OUTCOMES],
)
def test_one_centre_that_equals_all_the_others_twice_over_needs_no_label(layout, formula, kind):
    plain, published = LAYOUTS[layout]
    assert_only_hospitals(design(published.round({"e": 1}), formula, kind), plain)
    kept = design(published, formula, kind, totals="keep")
    assert len(kept.rows.y) == len(published) and not kept.notes


@pytest.mark.parametrize(
    ("layout", "formula", "kind"),
    [(layout, *outcome) for layout in ON_ARITHMETIC_ALONE for outcome in OUTCOMES[:2]] + [("top", *OUTCOMES[2])],
)
def test_any_other_match_is_kept_and_the_subset_that_is_offered_removes_it(layout, formula, kind):
    plain, published = LAYOUTS[layout]
    read = design(published.round({"e": 1}), formula, kind)
    assert len(read.labels) > 20
    [note] = [note for note in read.notes if "about the sum of other rows, and were kept" in note]
    assert_only_hospitals(design(published, formula, kind, subset=note.rpartition("to: ")[2]), plain)


@pytest.mark.parametrize("layout", ["top", "each year", "subtotals below"])
def test_totals_are_found_among_rounded_and_suppressed_counts(layout):
    plain, published = LAYOUTS[layout]
    published = labelled(published) if layout in ON_ARITHMETIC_ALONE else published
    rounded = published.assign(n=(published["n"] / 5).round() * 5, ev=(published["ev"] / 5).round() * 5)
    assert len(design(rounded, EVENTS).rows.y) == len(plain)
    read = design(published.assign(ev=published["ev"].where(published["ev"] >= 5)), EVENTS)
    assert len(read.rows.y) == (plain["ev"] >= 5).sum() < len(plain)
    assert any("suppressed for being small" in note for note in read.notes)


@pytest.mark.parametrize("layout", ["top", "each year", "each centre", "subtotals below", "subtotals by a column"])
@pytest.mark.parametrize("off", [-2, 3])
def test_a_row_that_is_a_few_cases_off_the_sum_is_a_total_only_if_it_says_so(layout, off):
    plain, published = LAYOUTS[layout]
    is_total = ~published["site"].str.startswith("H") | (published["year"] == "All")
    published = published.assign(n=published["n"] + off * is_total)
    assert len(design(labelled(published), EVENTS).rows.y) == len(plain)
    unlabelled = design(published.replace({"All": "2020-22"}), EVENTS)
    assert len(unlabelled.rows.y) == len(published) and "were kept" in unlabelled.notes[0]


@pytest.mark.parametrize("label", ["England", "Total"])
@pytest.mark.parametrize("subset", ["year == 2022", "n > 100", "year == 2022 & n > 100"])
def test_a_subset_hides_no_total(label, subset):
    plain, published = LAYOUTS["each year"]
    published = published.query("site != 'England' or year == 2022").replace({"England": label})
    assert len(design(published, EVENTS, subset=subset).rows.y) == len(plain.query(subset))


@pytest.mark.parametrize(("layout", "subset"), [("subtotals below", "n > 150"), ("each centre", "year != 2020")])
def test_a_subset_that_leaves_out_some_parts_hides_no_subtotal(layout, subset):
    plain, published = LAYOUTS[layout]
    assert len(design(labelled(published), EVENTS, subset=subset).rows.y) == len(plain.query(subset))
    assert "were kept" in design(published.replace({"All": "2020-22"}), EVENTS, subset=subset).notes[0]


@pytest.mark.parametrize("other", [["2001", "2002", "2003", None], ["Children", "Cancer", "Heart", "All ages"]])
def test_a_column_that_describes_one_hospital_does_not_make_it_a_total(other):
    table = {"site": list("ABCD"), "n": [200, 310, 451, 990], "ev": [21, 30, 44, 97], "other": other}
    assert len(design(table, EVENTS).labels) == 4


@pytest.mark.parametrize("cell", ["<5", "*", "3"])
def test_whatever_a_row_outside_the_subset_holds_it_hides_no_total(cell):
    events = [21, 30, 3, 44, 17, 25]
    table = {"site": [*"ABCDEF", "England"], "n": [200, 310, 41, 451, 190, 222, 1414], "ev": [*map(str, events), "140"]}
    table["ev"][2] = cell
    assert list(design(table, EVENTS, subset='site != "C"').labels) == list("ABDEF")


def test_a_total_that_fails_in_one_year_is_named_whole():
    plain, published = LAYOUTS["each year"]
    [note] = design(published.drop(index=0), EVENTS, period="year").notes
    assert note.endswith('!(site %in% c("England"))')


def test_the_totals_themselves_can_be_chosen():
    read = design(LAYOUTS["each centre"][1], EVENTS, subset='year == "All"')
    assert len(read.rows.y) == 20 and not read.notes


def banded(first, second, share):
    table = hospitals((2020, 2021, 2022))
    part = table.assign(n=(table["n"] * share).astype(int), ev=(table["ev"] * share).astype(int))
    return stacked(table.assign(band=first), part.assign(band=second))


@pytest.mark.parametrize(
    ("table", "is_warned"),
    [
        (banded("All ages", "0-9", 0.2), True),
        (banded("Everyone", "Children", 0.2), "with periods"),
        (banded("1-1.5l", "1.5-2l", 0.6), False),
        (banded("5-14 years", "6-11 months", 0.2), False),
        (banded("All other", "Elective", np.tile([0.8, 1.2], 30)), False),
        (banded("65+", "75 and over", 0.6), True),
        (banded("65+", "75 years and over", 0.6), True),
        (banded("0-17", "Under 5s", 0.3), True),
        (banded("Age: 0-17", "Age: 5-9 years", 0.3), True),
        (banded("0-17", "16-64", 1.3), True),
        (banded("18-64", "Under 18", 0.2), False),
        (banded("F", "M", np.tile([0.8, 1.2], 30)), False),
    ],
)
@pytest.mark.parametrize("period", [None, "year"])
def test_bands_that_may_overlap_are_named_even_in_a_column_that_is_not_read(table, is_warned, period, tmp_path):
    table.to_csv(tmp_path / "rows.csv")
    notes = design(tmp_path / "rows.csv", EVENTS, period=period).notes
    assert [note[:5] for note in notes] == ["band:"] * (bool(period) if is_warned == "with periods" else is_warned)
    assert not design(table, EVENTS, period=period, totals="keep").notes


@pytest.mark.parametrize("per_year", [4, 12])
@pytest.mark.parametrize(("formula", "kind"), OUTCOMES)
@pytest.mark.parametrize("period", [None, "year"])
def test_running_totals_are_told_from_steady_growth(per_year, formula, kind, period):
    table = hospitals(range(2000, 2000 + 2 * per_year)).eval("n = n * 9").eval("ev = ev * 9")
    running = table.groupby(["site", (table["year"] - 2000) // per_year])[["n", "ev", "e"]].cumsum()
    growing = table.assign(n=table["n"] + 3000 + 200 * (table["year"] - 2000))
    [note] = design(table.assign(**running), formula, kind, period=period).notes
    assert note.startswith("year: the figures look cumulative")
    assert not design(growing, formula, kind, period=period).notes


@pytest.mark.parametrize("scale", [1, 100])
def test_the_remedy_for_percentages_gives_back_the_counts(scale):
    table = hospitals().assign(rate=lambda t: (t["ev"] / t["n"]).round(3) * scale)
    with pytest.raises(lgmm.InputError, match="percentages" if scale > 1 else "proportions") as refusal:
        design(table, "rate ~ (1 | site)")
    outcome = re.search(r"cbind\(.*\)\)", str(refusal.value))[0]
    assert_same(design(table, f"{outcome} ~ (1 | site)"), design(table, EVENTS))


@pytest.mark.parametrize(("mark", "separator"), [(",", ","), (",", ";"), (".", ";")])
def test_a_count_with_thousands_has_one_reading(mark, separator, tmp_path):
    table = hospitals().eval("n = n * 21").eval("ev = ev * 21")
    written = table.assign(**{name: table[name].map("{:,}".format).str.replace(",", mark) for name in ("n", "ev")})
    written.to_csv(tmp_path / "a.csv", sep=separator, index=False)
    assert_same(design(tmp_path / "a.csv", EVENTS), design(table, EVENTS))


def test_rows_with_nothing_expected():
    table = hospitals((2020, 2021))
    table.loc[[0, 1, 20], ["e", "ev"]] = 0
    read = design(table, COUNTS, "count")
    assert len(read.rows.y) == 37 and "Left out 3 rows" in read.notes[0] and "expected of them: 'H0'" in read.notes[1]
    table.loc[1, "ev"] = 1
    with pytest.raises(lgmm.InputError, match="e is 0 in data rows 2,") as refusal:
        design(table, COUNTS, "count")
    remedy = re.search(r"offset\(log\(pmax.*\)", str(refusal.value))[0]
    assert len(design(table, f"ev ~ {remedy} + (1 | site)", "count").rows.y) == 40


def test_the_remedy_for_half_counts_works():
    table = hospitals().eval("y = ev + 0.5")
    with pytest.raises(lgmm.InputError, match="halves") as refusal:
        design(table, "cbind(y, n - y) ~ (1 | site)")
    assert len(design(table, re.search(r"cbind\(round.*\)", str(refusal.value))[0] + " ~ (1 | site)").rows.y) == 20


@pytest.mark.parametrize(("years", "terms"), [((2020,), ""), ((2020, 2021), ""), ((2020, 2021), "factor(year) + ")])
def test_hospitals_that_share_a_name_are_named(years, terms):
    [note] = design(hospitals(years).replace({"H3": "H1"}), f"cbind(ev, n - ev) ~ {terms}(1 | site)").notes
    assert note.startswith("site: 'H1' has up to")


def test_a_total_over_periods_is_no_period():
    plain, published = LAYOUTS["each centre"]
    read = design(published, EVENTS, period="year")
    assert read.coding.periods == (2020, 2021, 2022) and read.rows.y.tolist() == plain["ev"].tolist()


def test_a_total_that_includes_unlisted_centres():
    published = LAYOUTS["top"][1].drop(index=hospitals()["n"].idxmin() + 1)
    assert "were kept: site 'England'" in design(published, EVENTS).notes[0]
    assert len(design(published.replace({"England": "Total"}), EVENTS).labels) == 19


def test_a_label_alone_removes_nothing():
    read = design(clean().replace({"NA": "Total", "7": "All Saints"}))
    assert len(read.labels) == 4 and read.notes[0].startswith("The centre label 'Total' was kept")


@pytest.mark.parametrize(
    ("n", "ev"),
    [
        ([3, 3, 6], [1, 1, 2]),
        ([100, 100, 200], [10, 12, 22]),
        ([10, 10, 20] * 2, [2, 3, 5, 1, 3, 4]),
        ([9] * 4, [2, 2, 2, 6]),
    ],
)
def test_small_coincidences_are_not_totals(n, ev):
    table = pd.DataFrame({"site": range(len(n)), "n": n, "ev": ev})
    assert design(table, EVENTS).notes == design(table, "ev ~ (1 | site)", "count").notes == ()


def test_ordinary_tables_lose_no_rows():
    found = benchmarks.totals.measure(count=80, seed=0)
    assert not found["dropped"].any() and found.loc["trial", "warned"] > 0


@pytest.mark.parametrize("mark", ["<5", "*", "[c]", "1-4", "Suppressed", "Too Few to Report", ".."])
def test_suppressed_counts_are_never_just_emptied(mark):
    table = hospitals().assign(ev=lambda t: t["ev"].astype(object).where(t["ev"] >= 5, mark))
    with pytest.raises(lgmm.InputError, match="'ev'.*suppressed.*biases.*fit twice"):
        design(table, EVENTS)


def test_words_among_numbers_are_missing_or_noted():
    def rated(word):
        return clean().assign(cost=np.tile([word, 1, 2, 3], 15))

    assert_same(design(rated("Not Available")), design(clean().assign(cost=np.tile([np.nan, 1, 2, 3], 15))))
    assert any("'cost' was taken as a factor, because it holds 'Pending'" in n for n in design(rated("Pending")).notes)
    declared = design(rated("Not Available"), "died ~ factor(cost) + (1 | center)")
    assert len(declared.coding.names) == 3 and declared.coding.rows_dropped == 0


@pytest.mark.parametrize("name", ["site", "beds", "year"])
def test_a_value_on_only_the_first_row_of_its_group_is_named(name):
    table = hospitals((2020, 2021, 2022)).assign(beds=lambda t: t.groupby("site")["n"].transform("max"))
    table = table.sort_values("year" if name == "year" else "site")
    table[name] = table[name].mask(table["year" if name == "year" else "site"].duplicated())
    with pytest.raises(lgmm.InputError, match=f"'{name}' is filled in only on the first row.*Fill each value down"):
        design(table, "cbind(ev, n - ev) ~ beds + factor(year) + (1 | site)")


def test_merged_cells_apply_to_their_rows_unless_they_are_counts(tmp_path):
    table, book = hospitals((2020, 2021, 2022)).sort_values("site"), openpyxl.Workbook()
    for row in [["Deaths by site"], list(table), [], *table.to_numpy().tolist()]:
        book.active.append(row)
    for cells in ["A1:F1", "A2:A3", "D2:D3", *(f"A{top}:A{top + 2}" for top in range(4, 64, 3))]:
        book.active.merge_cells(cells)
    book.save(path := tmp_path / "book.xlsx")
    assert_same(read := design(path, EVENTS), design(table, EVENTS))
    assert read.notes == ("Merged cells in 'site' were applied to every row that they span.",)
    book.active.merge_cells("D4:D6")
    book.save(path)
    with pytest.raises(lgmm.InputError, match="'n' has merged cells"):
        design(path, EVENTS)


def test_a_centre_term_must_not_vary_within_a_new_centre():
    table = clean().assign(beds=np.repeat([1, 5, 2, 9], 15))
    read = design(table, "died ~ (1 | center)", center_terms="beds")
    with pytest.raises(lgmm.InputError, match="'beds' varies within centre 'new'"):
        code_new_rows(read.coding, read_table({"center": ["new", "new"], "beds": [1, 9]}, []), read.labels)
    unnamed = code_new_rows(read.coding, read_table({"beds": [1, 9]}, []), read.labels).rows
    np.testing.assert_allclose(unnamed.X[:, 0], read.rows.X[[0, -1], 0])


def followed():
    table = clean().assign(days=np.arange(1, 61) * 7, entry=pd.date_range("2020-01-01", periods=60, freq="3D"))
    return table.assign(gap=pd.to_timedelta(table["days"], "D"), exit=lambda t: t["entry"] + t["gap"])


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%Y-%m-%d %H:%M:%S"])
@pytest.mark.parametrize("time", ["exit - entry", "as.numeric(gap)"])
def test_dates_and_durations_are_follow_up_in_days(tmp_path, time, form):
    followed().to_csv(tmp_path / "rows.csv", date_format=form)
    read = design(tmp_path / "rows.csv" if form else followed(), f"Surv({time}, died) ~ (1 | center)", "survival")
    assert np.abs(read.rows.y).tolist() == followed()["days"].tolist() and "counted in days" in read.notes[0]


@pytest.mark.parametrize(
    ("formula", "entry", "exit", "message"),
    [
        ("Surv(exit, died) ~ 1", "2020-01-01", "2020-03-01", "dates in 'exit'.*Subtract"),
        ("Surv(exit - entry, died) ~ 1", "01/02/2020", "05/03/2020", "day cannot be told from the month"),
        ("Surv(exit - entry, died) ~ 1", "2020-01-01", "alive", "dates"),
        ("Surv(days, died) ~ offset(entry)", "2020-01-01", "", "They are dates"),
    ],
)
def test_dates_that_are_no_follow_up(formula, entry, exit, message):
    with pytest.raises(lgmm.InputError, match=message):
        design(followed().assign(entry=entry, exit=exit), f"{formula} + (1 | center)", "survival")


@pytest.mark.parametrize(("status", "event"), [("Yes", None), ("Y", None), (2, None), (True, 1), ("dead", "dead")])
def test_a_status_that_is_always_the_event(status, event):
    read = design(followed().assign(died=status), "Surv(days, died) ~ (1 | center)", "survival", event)
    assert read.rows.y.tolist() == followed()["days"].tolist()


def test_coarse_times_get_a_note():
    def is_noted(time):
        return any("coarse" in n for n in design(followed(), f"Surv({time}, died) ~ (1 | center)", "survival").notes)

    assert is_noted("ceiling(days / 365)") and not is_noted("ceiling(days / 14)")
