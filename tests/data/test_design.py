import numpy as np
import pandas as pd
import pytest
from reading import assert_same, clean, design

import lgmm_ppl as lgmm
from lgmm_ppl.data.centers import places_among


def edited(column, cells):
    table = clean().astype({column: object})
    for row, cell in cells.items():
        table.loc[row, column] = cell
    return table


@pytest.mark.parametrize(("no", "yes"), [(1, 2), ("alive", "dead")])
def test_an_event_that_is_not_obvious_must_be_named(no, yes):
    table = clean().assign(died=lambda t: np.where(t["died"], yes, no))
    with pytest.raises(lgmm.InputError, match="Say which is the event"):
        design(table)
    with pytest.raises(lgmm.InputError, match="'3' is not one of them"):
        design(table, event="3")
    named = design(table, event=str(yes).upper())
    assert_same(named, design(clean()))
    assert named.coding.event == str(yes)


def test_the_event_can_be_the_other_value_or_an_expression():
    np.testing.assert_array_equal(design(clean(), event=0).rows.y, 1 - clean()["died"])
    np.testing.assert_array_equal(design(clean().astype({"died": bool}), event=1).rows.y, clean()["died"])
    np.testing.assert_array_equal(
        design(clean(), "I(ward == 'east') ~ cost + (1 | center)").rows.y, clean()["ward"] == "east"
    )


def test_labels_are_kept_as_typed(tmp_path):
    clean().to_csv(tmp_path / "table.csv")
    read = design(tmp_path / "table.csv")
    assert set(read.labels) == {"007", "7", "NA", "Zoë"} and "'NA' was kept" in read.notes[0]
    assert list(design(clean().assign(center=np.tile([10.0, 9.0, np.nan], 20))).labels) == [9, 10]


@pytest.mark.parametrize("spelling", [None, np.nan, "", " ", "NA", "n/a", "NaN", "NULL", ".", "#N/A"])
def test_missing_values_drop_rows_only_for_columns_in_use(spelling):
    table = edited("cost", {0: spelling, 1: spelling}).assign(
        unused=spelling, ward=edited("ward", {1: spelling})["ward"]
    )
    read = design(table)
    assert_same(read, design(clean().iloc[2:]))
    assert (read.coding.rows_dropped, read.coding.missing) == (2, {"cost": 2, "ward": 1})
    assert "Dropped 2 of 60 rows for missing values (cost: 2, ward: 1)." in read.notes


def test_none_is_a_level_and_a_lost_centre_is_named():
    assert "ward[T.east]" in design(clean().replace({"süd": "None"})).coding.recipe.names
    assert any("'007'" in note for note in design(edited("cost", dict.fromkeys(range(15)))).notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (edited("cost", {3: "<5", 9: "high"}), "'cost' has 2 entries that are not numbers: '<5', 'high'.*row 4"),
        (clean().assign(cost=lambda t: t["cost"].map("${}".format)), "currencies"),
        (clean().assign(cost=np.tile(["<5", "5", "6"], 20)), "not numbers: '<5'"),
        (clean().assign(cost=lambda t: t["cost"].map("{} kg".format)), "units"),
        (clean().assign(cost=pd.date_range("2020", periods=60)), "'cost' holds dates"),
        (edited("cost", {3: np.inf}), "'cost' is infinite.*rows 4"),
        (edited("died", {3: "unknown"}), "two values but has 3"),
        (clean().assign(died=1), "never varies"),
        (clean().assign(center=range(60)), "one row a centre"),
        (clean().assign(center="A"), "one centre"),
        (clean().assign(cost=0.1), "'cost': constant"),
        (clean().assign(ward="east"), "ward has the one level"),
        (clean().assign(cost=lambda t: 3.0 * (t["ward"] == "süd") + 1), "collinear with 'cost'"),
        (clean().assign(ward=lambda t: t["center"] + "x"), "use up all 4 centres"),
        (clean().assign(cost=np.nan), "No row is complete.*cost: 60"),
        (clean().rename(columns={"cost": "costs"}), "Did you mean 'costs'"),
        (clean().rename(columns={"cost": "Cost"}).assign(COST=1), "matches 2 columns"),
    ],
)
def test_unusable_data_get_the_cause(table, message):
    with pytest.raises(lgmm.InputError, match=message):
        design(table)


@pytest.mark.parametrize(
    ("formula", "kind", "message"),
    [
        ("cost", "count", "whole numbers"),
        ("died", "positive", "above zero"),
        ("cbind(died, died - 1)", "binary", "'died - 1' must be whole"),
    ],
)
def test_outcomes_outside_the_family(formula, kind, message):
    with pytest.raises(lgmm.InputError, match=message):
        design(clean(), f"{formula} ~ ward + (1 | center)", kind)


def test_an_identifier_used_as_a_factor_is_refused_before_allocating():
    table = pd.DataFrame({"y": np.tile([0, 1], 100_000), "id": range(200_000), "center": np.repeat([1, 2], 100_000)})
    with pytest.raises(lgmm.InputError, match="199,999 columns.*identifier"):
        design(table, "y ~ factor(id) + (1 | center)")


def test_the_users_frame_is_left_alone():
    table = clean().astype({"died": float})
    design(table, "cost ~ died + (1 | center)", "real")
    table.loc[0, "cost"] += 1
    pd.testing.assert_frame_equal(table.iloc[1:], clean().astype({"died": float}).iloc[1:])


@pytest.mark.parametrize("twin", ["St  Mary", "St Ma\u200dry", "ST MARY", "\uff33t Mary", "St Mar\u00ady"])
def test_labels_that_look_alike_are_named(twin):
    read = design(clean().assign(center=np.repeat(["St Mary", "North", twin, "South"], 15)))
    assert len(read.labels) == 4 and repr(twin) in read.notes[0] and "North" not in read.notes[0]


@pytest.mark.parametrize("space", "\u00a0\u2009\u202f\u3000")
def test_the_kind_of_space_never_makes_another_centre(space):
    read = design(clean().assign(center=np.repeat([f"St{space}Mary", f"N{space}W", "St Mary", "South"], 15)))
    assert list(read.labels) == [f"N{space}W", "South", "St Mary"]
    assert places_among(read.labels, ["N W", f"St{space}Mary", "West"]).tolist() == [0, 2, -1]


@pytest.mark.parametrize("pair", ["'\u2019", "'\u00b4", "'`", '"\u201d', "-\u2013", "-\u2011", "-\u2212"])
def test_labels_that_differ_by_kind_of_quote_or_dash_are_named(pair):
    twins = [f"St Mary{mark}s" for mark in pair]
    read = design(clean().assign(center=np.repeat([*twins, "1-12", "11-2"], 15)))
    assert len(read.labels) == 4 and all(repr(twin) in read.notes[0] for twin in twins) and "11" not in read.notes[0]


@pytest.mark.parametrize("pair", ['"\uff02', "`\uff40", "\u2014\ufe58", "\u2212\u207b", "\u00b4\u0384"])
def test_quotes_and_dashes_that_differ_by_unicode_form_are_named(pair):
    twins = [f"St Mary{mark}s" for mark in pair]
    read = design(clean().assign(center=np.repeat([*twins, "North", "South"], 15)))
    assert all(repr(twin) in read.notes[0] for twin in twins)
