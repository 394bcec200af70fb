"""Each argument of each function gives R's values and levels, or is refused. `record_arguments.py` made the record."""

import json
import re

import numpy as np
import pytest
from reading import clean, design
from record_arguments import RECORD, REFUSED, SUPPORTED, expressions, table

import lgmm_ppl as lgmm
from lgmm_ppl.data.formula.columns import as_vectors, read_columns
from lgmm_ppl.data.formula.expressions import Scope, column_of
from lgmm_ppl.data.formula.functions import FUNCTIONS
from lgmm_ppl.data.formula.parser import parse_terms
from lgmm_ppl.data.formula.terms import Recipe, build_terms, rebuild_terms, variables_of
from lgmm_ppl.data.table import Table

IN_R, TABLE, ROWS = json.loads(RECORD.read_text()), Table(table()), np.arange(len(table()))


def built(text):
    terms = parse_terms(text)
    columns = as_vectors(read_columns(TABLE, terms.expressions), ROWS)
    matrix, _, recipe = build_terms(terms, columns, ROWS)
    return matrix, recipe, columns


def projection(matrix):
    return (full := np.column_stack([np.ones(len(matrix)), matrix])) @ np.linalg.pinv(full)


@pytest.mark.parametrize("text", expressions(SUPPORTED))
def test_values_and_levels_are_those_of_r(text):
    (matrix, recipe, columns), wanted = built(text), np.transpose(IN_R[text]["columns"])
    value = column_of(*recipe.terms.expressions, Scope(columns, ROWS, {}))
    if "levels" in IN_R[text]:
        present, codes = np.unique(value.values, return_inverse=True)
        # R writes 1e+05 for a double and 100000 for an integer, which a file does not tell apart.
        levels = [f"{float(x):.15g}" if re.fullmatch(r"\de[-+]\d+|Inf", x) else x for x in IN_R[text]["levels"]]
        assert ([value.levels[j] for j in present], codes.tolist()) == (levels, IN_R[text]["codes"])
    if (value.kind == "ordered" and not value.contrast) or text.startswith("I(ns("):  # the same model in another basis
        matrix, wanted = projection(matrix), projection(wanted)
    np.testing.assert_allclose(matrix, wanted, rtol=1e-8, atol=1e-13 if matrix.shape[1] == 1 else 1e-8)


@pytest.mark.parametrize("text", expressions(REFUSED))
def test_what_is_not_supported_is_refused(text):
    with pytest.raises(lgmm.InputError):
        built(text)


def test_every_function_of_r_is_recorded():
    not_in_r = {"np.round", "clip", "isin", "Treatment", "cr", "cc", "center"}
    assert set(FUNCTIONS) - set(re.findall(r"([\w.]+)\(", SUPPORTED.replace("ceiling", "ceil"))) == {*not_in_r, "I"}


@pytest.mark.parametrize(
    ("outcome", "event"),
    [
        ("factor(died, levels = c(1, 0))", "0"),
        ("relevel(factor(died), '1')", "0"),
        ("factor(died, labels = c('yes', 'no'))", "no"),
        ("factor(died, labels = c('alive', 'dead'))", "dead"),
        ("factor(died)", "1"),
    ],
)
def test_the_first_level_of_a_factor_outcome_is_the_non_event(outcome, event):
    is_event = clean()["died"] == (event != "0")
    for left, kind in ((outcome, "binary"), (f"Surv(cost + 50, {outcome})", "survival")):
        read = design(clean(), f"{left} ~ (1 | center)", kind)
        assert read.coding.event == event and ((read.rows.y > 0) == is_event).all()


def test_the_names_of_intervals_show_their_closed_ends():
    assert built("cut(k, c(0, 1, 3), right = FALSE, include.lowest = TRUE)")[1].names[0].endswith("[T.[1,3]]")
    assert built("cut(v, c(0, 1000, Inf))")[1].names[0].endswith("[T.(1000,inf]]")


@pytest.mark.parametrize(
    ("text", "levels", "names", "expected"),
    [
        ("cut(id, c(5, 1000, Inf), include.lowest = TRUE)", ["(5,1000]", "(1000,inf]"], None, [[1], [0], [0]]),
        ("factor(id / 1)", ["5", "20", "100000"], None, [[0, 1], [0, 0], [1, 0]]),
        ("C(factor(id), contr.treatment(5))", ["5", "20", "100000"], ["20", "100000"], [[0, 1], [0, 0], [1, 0]]),
        ("C(factor(k), contr.treatment(2))", list("0123"), list("013"), [[1, 0, 0], [0, 1, 0], [0, 0, 0]]),
    ],
)
def test_fits_saved_with_other_spellings_of_levels_predict_as_they_did(text, levels, names, expected):
    terms = parse_terms(text)
    [name], columns = terms.variables, as_vectors(read_columns(TABLE, terms.expressions), ROWS)
    states = {name: {"levels": levels}} if name.startswith("C(") else {}
    recipe = Recipe(terms, tuple(f"{name}[T.{level}]" for level in names or levels[1:]), {}, {name: levels}, states)
    assert rebuild_terms(recipe, variables_of(recipe, columns, ROWS)[0], ROWS)[:3].tolist() == expected
