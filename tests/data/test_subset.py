"""`subset`, `missing` and centres' summaries, against what R or pandas would give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same, design

import lgmm_ppl as lgmm
from lgmm_ppl.data.options import DataOptions
from lgmm_ppl.data.subset import rows_in_subset
from lgmm_ppl.data.table import Table

ROWS = pd.DataFrame(
    [(w, ward, x) for w in (-1, 1, None) for ward in ("a", "b", None) for x in (1, 2)], columns=["w", "ward", "x"]
)
W, WARD = ROWS["w"].astype("Float64"), ROWS["ward"].astype("string")
# pandas' nullable truths follow the same three-valued logic as R's.
LEAVES = {
    "w > 0": W > 0,
    "x == 2": (ROWS["x"] == 2).astype("boolean"),
    'ward != "a"': WARD != "a",
    'ward %in% c("a")': WARD.isin(["a"]).astype("boolean"),
    "w %in% c(1)": W.isin([1]).astype("boolean"),
    "is.na(w)": W.isna().astype("boolean"),
    "is.na(ward)": WARD.isna().astype("boolean"),
    "is.na(w + x)": W.isna().astype("boolean"),
    "ifelse(is.na(w), 0, w) >= 0": W.fillna(0) >= 0,
    'ifelse(x == 1, "a", ward) == "a"': WARD.where(ROWS["x"] != 1, "a") == "a",
    "is.na(w) + is.na(ward) < 1": (W.notna() & WARD.notna()).astype("boolean"),
}
CONDITIONS = st.recursive(
    st.sampled_from(list(LEAVES)).map(lambda text: (text, LEAVES[text].astype("boolean"))),
    lambda inner: (
        st.builds(lambda a: (f"!({a[0]})", ~a[1]), inner)
        | st.builds(lambda a, b: (f"({a[0]}) & ({b[0]})", a[1] & b[1]), inner, inner)
        | st.builds(lambda a, b: (f"({a[0]}) | ({b[0]})", a[1] | b[1]), inner, inner)
    ),
    max_leaves=5,
)


def chosen(rows, subset, order=()):
    return rows_in_subset(
        Table(pd.DataFrame(rows)), DataOptions(subset=subset, period="when", period_order=order or None), ()
    )


@given(CONDITIONS)
def test_missing_values_follow_three_valued_logic(condition):
    text, truths = condition
    if truths.any():
        inside, notes = chosen(ROWS, text)
        assert inside.tolist() == truths.fillna(False).tolist() and bool(notes) == truths.hasnans
    else:
        with pytest.raises(lgmm.InputError, match="No row"):
            chosen(ROWS, text)


DAYS = pd.to_datetime(["2023-01-31", "2023-07-01", "2023-10-13"])


@pytest.mark.parametrize(
    ("cells", "middle"),
    [
        (["2023-1", "2023-7", "2023-10"], "'2023-07'"),
        (["Jan 2023", "Jul 2023", "Oct 2023"], "'Jul 2023'"),
        (["Q4 2022", "Q1 2023", "Q3 2023"], "'2023Q1'"),
        (["wave 2", "wave 9", "wave 10"], "'wave 9'"),
        (DAYS, "'2023-07-01'"),
        (DAYS, "as.Date('2023-07-01')"),
        (DAYS.tz_localize("Europe/London"), "'2023-07-01'"),
        (DAYS.strftime("%d/%m/%Y"), "'2023-07-01'"),
        (DAYS.to_period("M"), "'2023-07'"),
    ],
)
def test_periods_and_dates_are_compared_in_time(cells, middle):
    assert chosen({"when": cells}, f"when >= {middle}")[0].tolist() == [False, True, True]
    assert chosen({"when": cells}, f"{middle} > when")[0].tolist() == [True, False, False]


def test_a_date_equals_its_text_and_a_stated_order_is_used():
    assert chosen({"when": DAYS}, "when == '2023-07-01'")[0].tolist() == [False, True, False]
    assert chosen({"when": DAYS.strftime("%d/%m/%Y")}, "when == '2023-07-01'")[0].tolist() == [False, True, False]
    assert chosen({"when": DAYS.strftime("%b %Y")}, "when != '2023-07'")[0].tolist() == [True, False, True]
    seasons = ["spring", "summer", "autumn"]
    assert chosen({"when": seasons}, "when > 'spring'", seasons)[0].tolist() == [False, True, True]
    with pytest.raises(lgmm.InputError, match="no order"):
        chosen({"when": seasons}, "when > 'spring'")


@pytest.mark.parametrize(
    ("subset", "absent"),
    [("site != 'north'", "'north'"), ("site %in% c('North', 'Est')", "'Est'"), ("-3 != year", "-3")]
    + [(subset, None) for subset in ("site != 'n/a'", "year %in% 2000:2030", "year == '2020'", "year > 1")],
)
def test_a_value_that_matches_no_row_is_named(subset, absent):
    _, notes = chosen({"site": ["North", "South", "n/a"], "year": [2020, 2021, 2021]}, subset)
    assert [note.rpartition(" ")[2] for note in notes if "no row has" in note] == ([f"{absent}."] if absent else [])


def test_a_mark_never_removes_a_centre():
    assert len(design(patients(), "y ~ (1 | site)", subset="site != 0", missing=["5"]).labels) == 5


def patients():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": rng.integers(6, size=400), "x": rng.choice(5, 400, p=[0.6, 0.2, 0.1, 0.05, 0.05])})
    return rows.assign(y=rng.integers(2, size=400), ward=np.where(rows["x"] > 1, "a", "b"))


@pytest.mark.parametrize(("written", "mark"), [("-99.0", "-99"), ("-99", -99.0), ("-99,00", "-99"), ("9e1", "90")])
def test_a_numeric_mark_matches_however_it_is_written(written, mark):
    rows = patients().astype({"x": str})
    rows.loc[:2, "x"] = written
    assert_same(design(rows, "y ~ x + (1 | site)", missing=[mark]), design(rows[3:], "y ~ x + (1 | site)"))


@pytest.mark.parametrize(
    ("term", "oracle"),
    [("mean(x)", "mean"), ("sd(x)", "std"), ("quantile(x, 0.83)", lambda x: x.quantile(0.83))]
    + [("median(x + site)", lambda x: (x + x.name).median()), ("mean(ward)", lambda x: (x < 2).mean())],
)
def test_a_centres_summary_is_of_its_patients_whether_or_not_they_are_added_up(term, oracle):
    rows = patients()
    totals = rows.groupby(["site", "x", "ward"])["y"].agg(y="sum", n="size").reset_index()
    totals.loc[len(totals)] = [0, 50, "a", 0, 0]  # a row with no patients
    expected = rows.groupby("site")["x"].apply(oracle)
    for table, outcome in ((rows, "y"), (totals, "cbind(y, n - y)")):
        read = design(table, f"{outcome} ~ (1 | site)", center_terms=term)
        np.testing.assert_allclose(read.coding.center_matrix[:, 0], expected)


def test_labels_that_would_merge_are_refused():
    rows = patients().assign(
        a=lambda t: np.where(t["site"] % 2, "1:2", "1"), b=lambda t: np.where(t["site"] % 2, "x", "2:x")
    )
    with pytest.raises(lgmm.InputError, match="share the label '1:2:x'"):
        design(rows, "y ~ (1 | a:b)")
