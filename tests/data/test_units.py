"""Units and periods within centres."""

import dataclasses
import datetime
import json

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.data.design import Needs, build_design, wanted_columns
from lgmm_ppl.data.files.sources import read_table
from lgmm_ppl.data.formula.parser import parse_formula, parse_terms
from lgmm_ppl.data.new_rows import code_new_rows
from lgmm_ppl.data.options import DataOptions
from lgmm_ppl.data.periods import checked_order, looks_like_periods

PLAIN = "y ~ x + (1 | site)"


def table(within=(10, 2, 1), repeats=2):
    rows = [(site, unit) for site in "BAC" for unit in within for _ in range(repeats)]
    frame, rng = pd.DataFrame(rows, columns=["site", "t"]), np.random.default_rng(0)
    return frame.assign(
        y=np.arange(len(rows)) % 2, x=rng.normal(size=len(rows)), who=frame["site"] + frame["t"].astype(str)
    )


def built(data, formula=PLAIN, period=None, kind="binary", **request):
    parsed = parse_formula(formula)
    options = DataOptions(period=period, **request)
    return build_design(parsed, read_table(data, wanted_columns(parsed, options, Needs(kind))), options, Needs(kind))


def unscaled(rows, coding):
    return (rows.X * coding.column_sds + coding.column_means).round(9)


@pytest.mark.parametrize(
    ("groups", "unit"),
    [
        ("(1 | site/t)", "t"),
        ("(1 | site) + (1 | site:t)", "t"),
        ("(1 | t:site) + (1 | site)", "t"),
        ("(1 | site) + (1 | who)", "who"),
        ("(1 | who) + (1 | site)", "who"),
    ],
)
def test_every_spelling_of_nesting_gives_the_same_units(groups, unit):
    found = built(table(), f"y ~ x + {groups}")
    assert (found.coding.center, found.coding.unit, found.coding.has_unit_effect) == ("site", unit, True)
    assert found.rows.unit[::2].tolist() == [5, 4, 3, 2, 1, 0, 8, 7, 6] and found.rows.lag is None
    assert found.units.names == ["site", unit]
    assert list(found.units[found.rows.unit]) == list(zip(table()["site"], table()[unit], strict=True))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("(1 | site) + (1 | t)", r"crossed.*t '10' occurs with site 'B', 'A', 'C'.*'y ~ x \+ \(1 \| site/t\)'"),
        ("(1 | site/t/who)", r"third grouping.*'y ~ x \+ \(1 \| site/t\)'"),
        ("(1 | site) + (1 | who) + (1 | t)", r"third grouping.*'y ~ x \+ \(1 \| site\) \+ \(1 \| who\)'"),
        ("(1 + t | site)", r"Random slopes.*'y ~ x \+ t \+ \(1 \| site\)'"),
        ("(x | site)", r"Random slopes.*'y ~ x \+ \(1 \| site\)'.*too small"),
    ],
)
def test_other_groupings_are_refused_with_a_formula_that_works(groups, message):
    with pytest.raises(lgmm.InputError, match=message):
        built(table(), f"y ~ x + {groups}")


def test_a_grouping_may_be_two_columns_or_a_term():
    found = built(table(), "y ~ x + (1 | site:t)")
    assert found.labels[found.rows.center].tolist() == (table()["site"] + ":" + table()["t"].astype(str)).tolist()
    assert code_new_rows(found.coding, read_table({"site": ["A"], "t": [2], "x": [0]}, []), found.labels).center == [1]
    found = built(table(), "y ~ I(t > 1) + (1 | site/I(t > 1))")
    assert list(found.units[:2]) == [("A", "FALSE"), ("A", "TRUE")]
    assert code_new_rows(
        found.coding, read_table({"site": ["B", "B"], "t": [0, 7]}, []), found.labels, found.units
    ).unit.tolist() == [2, 3]


def test_crossed_years_are_pointed_to_period():
    with pytest.raises(lgmm.InputError, match=r"period='t' with 'y ~ \(1 \| site\)'"):
        built(table([2019, 2020]), "y ~ (1 | t) + (1 | site)")


@pytest.mark.parametrize(
    ("data", "kind", "is_kept"),
    [
        (table([1], 4), "count", False),
        (table(repeats=1), "binary", False),
        (table(repeats=1), "real", False),
        (table(repeats=1), "count", True),
    ],
)
def test_a_unit_effect_that_cannot_be_told_is_left_out(data, kind, is_kept):
    found = built(data, "y ~ x + (1 | site/t)", kind=kind)
    parts = (found.rows.unit, found.units, found.coding.unit)
    assert [part is not None for part in parts] == [is_kept] * 3 and found.coding.has_unit_effect == is_kept
    assert any("left out" in note for note in found.notes) != is_kept


def test_new_rows_find_their_units():
    found = built(table(), "y ~ x + (1 | site/t)")
    new = read_table({"site": ["B", "B", "Z", "A"], "t": [2.0, 7, 2, np.nan], "x": [0] * 4}, [])
    assert code_new_rows(found.coding, new, found.labels, found.units).unit.tolist() == [4, -1, -1, -1]
    assert code_new_rows(
        found.coding, read_table({"site": ["B"], "x": [0]}, []), found.labels, found.units
    ).unit.tolist() == [-1]


@pytest.mark.parametrize(
    "written",
    [
        [2015, 2016, 2018],
        [8, 9, 11],
        [43861, 43890, 43951],
        ["wave 8", "wave 9", "wave 11"],
        ["2019-11", "2019-12", "2020-02"],
        [201911, 201912, 202002],
        ["2011-12", "2012-13", "2014-15"],
        ["2008-09", "2009-10", "2011-12"],
        ["1998/99", "1999/00", "2001/02"],
        ["2018\u20132019", "2019\u20132020", "2021\u20132022"],
        ["2000-04", "2005-09", "2015-19"],
        ["Q3 2019", "Q4 2019", "Q2 2020"],
        ["2019/20 Q4", "2020/21 Q1", "2020/21 Q3"],
        ["2019H2", "2020H1", "2021H1"],
        ["Dec 2020", "Jan 2021", "March 2021"],
        ["Dec-20", "Mar-21", "Sep-21"],
        ["2020-W52", "2020-W53", "2021-W02"],
        ["2019-12-31", "2020-01-31", "2020-03-31"],
        ["2019-09-30", "2019-12-31", "2020-06-30"],
        ["2019-04-01", "2020-04-01", "2022-04-01"],
        ["2019-12-23", "2019-12-30", "2020-01-13"],
        ["2021-01-04", "2021-02-01", "2021-04-01"],
        ["01/11/2019", "01/12/2019", "01/02/2020"],
        ["11/30/2019", "12/31/2019", "2/29/2020"],
        [1990, 2000, 2020],
        [1718, 1819, 2021],
        ["2025-W52", "2025-W53", "2026-W02"],
        ["19-11-01", "19-12-01", "20-02-01"],
        ["30/11/19", "31/12/19", "29/02/20"],
        ["21/01/19", "28/01/19", "11/02/19"],
        ["2019-11-01 00:00:00+00", "2019-12-01 00:00:00 UTC", "2020-02-01 00:00"],
        ["11/1/2019 12:00:00 AM", "12/1/2019 12:00:00 AM", "2/1/2020 12:00:00 AM"],
        ["30NOV2019", "31DEC2019", "29FEB2020"],
    ],
    ids=str,
)
def test_periods_are_put_in_time_order_with_their_gaps(written):
    first, second, last = written
    found = built(table([second, last, first]), period="t")
    assert found.coding.periods == tuple(written) and found.coding.lags == (3, 2, 0)
    assert found.rows.lag[:6:2].tolist() == [2, 0, 3] and found.rows.unit[:6:2].tolist() == [4, 5, 3]
    assert list(found.units[:3]) == [("A", each) for each in written] and found.coding.has_unit_effect
    assert found.coding.names == ("x", f"factor(t){first}", f"factor(t){second}")
    assert unscaled(found.rows, found.coding)[:6:2, 1:].tolist() == [[0, 1], [0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("convert", "labels"),
    [
        (pd.to_datetime, ("2020-01-01", "2020-04-01", "2020-10-01")),
        (lambda t: pd.to_datetime(t).dt.tz_localize("Europe/London"), ("2020-01-01", "2020-04-01", "2020-10-01")),
        (lambda t: pd.to_datetime(t).dt.to_period("Q"), ("2020Q1", "2020Q2", "2020Q4")),
        (
            lambda t: pd.Categorical.from_codes(pd.to_datetime(t).dt.quarter - 1, ["pre", "mid", "no", "end"], True),
            ("pre", "mid", "end"),
        ),
    ],
)
def test_periods_of_pandas_types(convert, labels):
    data = table(["2020-10-01", "2020-01-01", "2020-04-01"])
    found = built(data.assign(t=convert(data["t"])), period="t")
    assert (found.coding.periods, found.coding.lags) == (labels, (3, 2, 0))


@pytest.mark.parametrize(
    ("written", "formula", "message"),
    [
        (["2010-11", "2011-12"], PLAIN, "months or financial years"),
        (["03/04/2020", "05/02/2020", "06/07/2020"], PLAIN, "day cannot be told from the month"),
        (["before", "after"], PLAIN, "order in time"),
        (["Apr", "Jan"], PLAIN, "order in time"),
        (["2019", "2020 Q1"], PLAIN, "order in time"),
        (["2018", "2019", "2020", "Unknown"], PLAIN, "'Unknown' cannot be told beside '2018'"),
        (["2021-03-01 00:00:00", "2021-03-31 23:00:00"], PLAIN, "'2021-03-31 23:00:00'"),
        ([2020], PLAIN, "one period"),
        ([1, 2, 241], PLAIN, "241 steps"),
        ([1, 2, 3], "y ~ (1 | site/who)", r"together.*'y ~ \(1 \| site\)'"),
        ([2019, 2020], "y ~ t + (1 | site)", "'t' depends on the period alone, so it is collinear"),
        ([1, 2, 3, 4], "y ~ poly(t, 2) + (1 | site)", "collinear"),
    ],
)
def test_periods_that_cannot_be_used(written, formula, message):
    with pytest.raises(lgmm.InputError, match=message):
        built(table(written), formula, "t")


@pytest.mark.parametrize(("written", "term"), [([1, 2, 3], "factor(t)"), (["2019Q4", "2020Q1", "2020Q2"], "t")])
def test_the_period_in_the_formula_is_not_entered_twice(written, term):
    plain, typed = (built(table(written), formula, "t") for formula in (PLAIN, f"y ~ x + {term} + (1 | site)"))
    assert typed.coding.names == plain.coding.names
    np.testing.assert_array_equal(typed.rows.X, plain.rows.X)
    assert len(built(table(written), f"y ~ x * {term} + (1 | site)", "t").coding.names) == 5


@pytest.mark.parametrize(("data", "kind"), [(table([1, 2]), "count"), (table(repeats=1), "real")])
def test_periods_without_a_unit_effect_keep_their_units(data, kind):
    found = built(data, period="t", kind=kind)
    assert not found.coding.has_unit_effect and "left out" in found.notes[-1]
    assert len(found.units) == found.rows.unit.max() + 1 and found.rows.lag.min() == 0


def test_a_latest_period_with_no_complete_row_is_named():
    data = table([2017, 2018, 2019, 2020])
    found = built(data.assign(x=data["x"].where(data["t"] < 2020)), period="t")
    assert found.coding.lags == (2, 1, 0) and any("latest period is 2019" in note for note in found.notes)


@pytest.mark.parametrize(
    "written", [[2015, 2016, 2017, 2018, 2019], ["2019Q3", "2019Q4", "2020Q1", "2020Q2", "2020Q3"]]
)
def test_new_rows_get_their_periods_from_what_is_saved(written):
    first, second, gap, last, later = written
    found = built(table([first, second, last]), period="t")
    recipe = found.coding.recipe
    saved = json.loads(json.dumps({"types": recipe.types, "levels": recipe.levels, "states": recipe.states}))
    recipe = dataclasses.replace(recipe, terms=parse_terms(recipe.terms.text), **saved)
    coding = dataclasses.replace(found.coding, recipe=recipe)

    def coded(**columns):
        new = read_table(pd.DataFrame(columns).assign(site="B"), [])
        rows = code_new_rows(coding, new, found.labels).rows
        return unscaled(rows, coding)[:, 1:].tolist(), code_new_rows(
            coding, new, found.labels, found.units
        ).unit.tolist()

    assert coded(x=0, t=[second, later, last, first]) == ([[0, 1], [0, 0], [0, 0], [1, 0]], [4, -1, 5, 3])
    assert coded(x=[0]) == ([[0, 0]], [5])
    with pytest.raises(lgmm.InputError, match="effect is unknown"):
        coded(x=0, t=[gap])


def test_what_looks_like_periods():
    times = [[2019, 2020], ["2020 Q1", "2020 Q2"], pd.date_range("2020", periods=3), ["2010-11", "2011-12"]]
    assert all(map(looks_like_periods, times))
    assert not any(map(looks_like_periods, [[1, 2, 3], ["a", "b"], [1001, 1002], ["ward 1", "ward 2"], []]))


@pytest.mark.parametrize(
    "labels",
    [
        [*range(40, 53), *range(1, 21)],
        [10, 11, 12, 1, 2, 3, 4, 5, 6],
        [201951, 201952, 202001],
        [20193, 20194, 20201],
        [1911, 1912, 2001],
        [193, 194, 201],
        ["Q3", "Q4", "Q1"],
        [2019, "2020H1", "2020H2", 2021],
        ["2010-11", "2011-12"],
    ],
    ids=str,
)
def test_labels_with_no_single_reading_are_refused_and_period_order_mends_that(labels):
    with pytest.raises(lgmm.InputError, match="period_order"):
        built(table(labels), period="t")
    found = built(table(labels), period="t", period_order=checked_order(labels, "t")).coding
    assert list(map(str, found.periods)) == list(map(str, labels)) and found.lags == tuple(range(len(labels)))[::-1]


def test_a_stated_order_wins_however_it_is_stated(tmp_path):
    labels = ["2020 Q4", "2020 Q1", "2020 Q2"]
    data = table(labels)
    codes = data.assign(t=data["t"].map(labels.index) * 2)
    pyreadstat.write_dta(
        codes, tmp_path / "a.dta", variable_value_labels={"t": {2 * j: t for j, t in enumerate(labels)}}
    )
    enum = polars.DataFrame(data.to_dict("list")).with_columns(polars.col("t").cast(polars.Enum(labels)))
    for source in (data.astype({"t": pd.CategoricalDtype(labels, True)}), tmp_path / "a.dta", enum):
        found = built(source, period="t")
        assert (found.coding.periods, found.coding.lags) == (tuple(labels), (2, 1, 0))
        assert "although the calendar does not" in " ".join(found.notes)


def test_statas_weeks_and_polars_local_midnights_have_no_gaps(tmp_path):
    pyreadstat.write_dta(table([3170, 3171, 3172]), tmp_path / "a.dta", variable_format={"t": "%tw"})
    months = polars.DataFrame(table([datetime.datetime(2021, month, 1) for month in (2, 3, 4)]).to_dict("list"))
    for source in (tmp_path / "a.dta", months.with_columns(polars.col("t").dt.replace_time_zone("Europe/London"))):
        assert built(source, period="t").coding.lags == (2, 1, 0)


@pytest.mark.parametrize(
    ("order", "message"),
    [([1, 2], "holds '10', which period_order"), ([1, 2, 2.0, 10], "'2' more than once"), ("1,2", "must be a list")],
)
def test_an_order_that_cannot_be_used(order, message):
    with pytest.raises(lgmm.InputError, match=message):
        built(table(), period="t", period_order=checked_order(order, "t"))


@pytest.mark.parametrize(
    ("labels", "overlap"),
    [
        (["2015-17", "2016-18", "2017-19"], True),
        (["2015-2017", "2017-2019"], True),
        (["2015/16-2017/18", "2016/17-2018/19"], True),
        (["Jul 2015 to Jun 2018", "Jul 2016 to Jun 2019"], True),
        (["2015-17", "2018-20"], False),
        (["2015/16-2017/18", "2018/19-2020/21"], False),
        (["2015/16", "2016/17"], False),
        (["2001-11", "2001-12", "2002-01"], False),
        (["2001-11-01", "2002-01-01"], False),
    ],
    ids=str,
)
def test_overlapping_periods_get_a_warning(labels, overlap):
    assert ("overlap" in " ".join(built(table(labels), period="t", period_order=tuple(labels)).notes)) == overlap


def test_a_later_period_keeps_its_own_value_inside_a_term():
    found = built(table([2018, 2019, 2020]), "y ~ I(t - x) + (1 | site)", "t")
    rows = code_new_rows(found.coding, read_table({"t": [2020, 2025], "x": [20, 25]}, []), found.labels).rows
    assert unscaled(rows, found.coding).tolist() == [[2000, 0, 0]] * 2
    found = built(table(["2020Q1", "2020Q2"]), 'y ~ x:I(t == "2020Q2") + (1 | site)', "t")
    with pytest.raises(lgmm.InputError, match="within a term"):
        code_new_rows(found.coding, read_table({"t": ["2020Q3"], "x": [0]}, []), found.labels)
