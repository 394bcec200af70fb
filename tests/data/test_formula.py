import numpy as np
import pandas as pd
import pytest
from reading import assert_same, clean, design

import lgmm_ppl as lgmm
from lgmm_ppl.data.files.sources import read_table
from lgmm_ppl.data.new_rows import code_new_rows


def columns(terms, table=None):
    read = design(clean().assign(k=np.tile([1, 2, 3], 20)) if table is None else table, f"died ~ {terms} + (1|center)")
    return pd.DataFrame(
        read.rows.X * read.coding.column_sds + read.coding.column_means, columns=read.coding.recipe.names
    )


def test_r_spellings():
    np.testing.assert_allclose(columns("I(k^2)")["I(k ** 2)"], np.tile([1, 4, 9], 20))
    assert list(columns("factor(k)")) == list(columns("as.factor(k)")) == ["C(k)[T.2]", "C(k)[T.3]"]
    assert list(columns("(cost + k)^2")) == list(columns("cost * k")) == ["cost", "k", "cost:k"]
    assert [name[-5:] for name in columns("relevel(factor(k), ref='3')")] == ["[T.1]", "[T.2]"]
    assert list(columns("cost * k - cost:k")) == ["cost", "k"]


@pytest.mark.parametrize("terms", ["0 + cost + ward", "cost + ward - 1"])
def test_no_intercept_is_the_same_model_and_says_so(terms):
    read = design(clean(), f"died ~ {terms} + (1 | center)")
    assert_same(read, design(clean()))
    assert "changes nothing" in read.notes[0]


@pytest.mark.parametrize(
    ("column", "typed"),
    [
        ("total.cost", "total.cost"),
        ("total cost", "`total cost`"),
        ("Total Cost", "total_cost"),
        ("coût", "coût"),
        ("cou\u0302t", "coût"),
        ("lambda", "lambda"),
        ("scale", "scale"),
        ("a+b (€)", "`a+b (€)`"),
    ],
)
def test_awkward_column_names(column, typed):
    found = columns(f"{typed} + I({typed}^2)", clean().rename(columns={"cost": column}))
    assert found.columns[0] == typed.strip("`")
    np.testing.assert_allclose(found, np.transpose([clean()["cost"], clean()["cost"] ** 2]))


def test_a_categorical_keeps_its_reference_level():
    table = clean().astype({"ward": pd.CategoricalDtype(["unused", "süd", "east", "west, old"])})
    assert list(columns("ward", table)) == ["ward[T.east]", "ward[T.west, old]"]


@pytest.mark.parametrize(
    ("term", "width"),
    [("bs(cost, df=4)", 4), ("ns(cost, 3)", 3), ("cc(cost, df=3)", 3), ("poly(cost, 2)", 2), ("scale(cost):ward", 3)],
)
def test_fitted_transforms_are_reused_for_new_rows(term, width):
    read = design(clean(), f"died ~ {term} + (1 | center)")
    assert read.rows.X.shape[1] == width
    np.testing.assert_allclose(
        code_new_rows(read.coding, read_table(clean().iloc[5:7], []), read.labels).rows.X, read.rows.X[5:7]
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("died ~ (cost | center)", "Random slopes"),
        ("died ~ (1 + cost || center)", "Random slopes"),
        ("died ~ cost", "names no centre"),
        ("died ~ cost + 1 | center", "parentheses of its own"),
        ("~ cost + (1 | center)", "needs an outcome"),
        ("died ~ . + (1 | center)", "List the covariates"),
        ("died ~ total cost + (1 | center)", "backticks"),
        ("died ~ log(cost + (1 | center)", "do not match"),
        ("died ~ eval(cost) + (1 | center)", r"cannot call eval\(\)"),
        ("died ~ sqrt(cost, cost) + (1 | center)", "Cannot compute"),
        ("died ~ factor(ward, levels=c('east', 'süd')) + (1 | center)", "leaves out: 'west, old'"),
        ("died ~ offset(scale(cost)) + (1 | center)", "offset cannot use scale"),
        ("died ~ died + (1 | center)", "also among the covariates"),
        ("died ~ log(cost - 100000) + (1 | center)", "log.*undefined"),
        ("died ~ bs(cost, df=100000000) + (1 | center)", "at most 500"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(lgmm.InputError, match=message):
        design(clean(), formula)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((k > 1) + (k > 2) + (cost > 4000))", lambda k, cost: k - 1 + (cost > 4000)),
        ("I((k > 1) - (k > 2))", lambda k, cost: k == 2),
        ("I(k > 1 & cost < 4000)", lambda k, cost: (k > 1) & (cost < 4000)),
        ("I((k != 1) & cost > 4000)", lambda k, cost: (k > 1) & (cost > 4000)),
        ("ifelse(k == 1 | k == 3, 5, 0)", lambda k, cost: 5 * (k != 2)),
        ("ifelse(k > 1, 'yes', 'no')", lambda k, cost: k > 1),
        ("I(!(k %in% c(1, 2)))", lambda k, cost: k == 3),
        ("pmax(k, 2, cost / 2000)", lambda k, cost: np.max([k, 0 * k + 2, cost / 2000], axis=0)),
        ("log(k, 10)", lambda k, cost: np.log10(k)),
        ("np.log(k)", lambda k, cost: np.log(k)),
    ],
)
def test_terms_compute_what_they_do_in_r(term, expected):
    np.testing.assert_allclose(columns(term).squeeze(), expected(np.tile([1, 2, 3], 20), clean()["cost"]), atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag * k + I(k > 1 & cost > 9)", ["flag", "k", "I((k > 1) & (cost > 9))", "flag:k"]),
        ("flag:cost", ["flag[False]:cost", "flag[True]:cost"]),
        ("factor(flag) + factor(k > 2)", ["C(flag)[T.1]", "C(k > 2)[T.True]"]),
        ("I(!(k %in% c(1, 2))) + I((k > 1) * cost)", ["I(isin(k, c(1, 2)) == 0)", "I(1 * (k > 1) * cost)"]),
        ("C(k, Treatment(2)) + {cost ** 2}", ["C(k, Treatment(2))[T.1]", "C(k, Treatment(2))[T.3]", "cost ** 2"]),
        ("poly(cost, 2, raw=TRUE)", ["poly(cost, 2, raw=True)[0]", "poly(cost, 2, raw=True)[1]"]),
    ],
)
def test_names_of_terms(terms, names):
    assert list(columns(terms, clean().assign(k=np.tile([1, 2, 3], 20), flag=np.arange(60) % 2 == 0))) == names


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(ward > 'f')", "text has no order"),
        ("I(cost == c(1, 2))", "recycled"),
        ("I(ward + 1)", "needs numbers"),
        ("I(cost == '007')", "Leave out the quotes"),
        ("cost / 10", r"inside I\(\)"),
        ("cost %in% c(1, 2)", "write I"),
        ("cost - offset(cost)", "only be added"),
        ("I(log(cost - 4000) > 0)", "undefined"),
        ("relevel(ward, ref = 'north')", "reference that no row has"),
    ],
)
def test_what_r_would_get_wrong_in_silence_is_refused(terms, message):
    with pytest.raises(lgmm.InputError, match=message):
        design(clean(), f"died ~ {terms} + (1 | center)")


def test_round_breaks_decimal_ties_as_r_does():
    ties = clean().assign(x=np.resize([0.15, 0.25, 0.35, 0.45, 0.55, 0.65, -1.15, 1.85, 2.05, 2.35], 60))
    np.testing.assert_allclose(
        columns("round(x, 1)", ties)[:10].squeeze(), [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, -1.1, 1.9, 2, 2.4]
    )
