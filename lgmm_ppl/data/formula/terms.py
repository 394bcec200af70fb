"""Terms as a matrix, and the plain-data recipe that builds the same matrix for new rows."""

import copy
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from lgmm_ppl.data.formula import bases, vectors
from lgmm_ppl.data.formula.bases import State
from lgmm_ppl.data.formula.columns import ColumnType, types_of
from lgmm_ppl.data.formula.expressions import Scope, check_functions, check_offsets, column_of, numbers_of
from lgmm_ppl.data.formula.grammar import called, names_in, source
from lgmm_ppl.data.formula.parser import Terms
from lgmm_ppl.data.formula.summaries import Centers
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector
from lgmm_ppl.data.values import check_finite
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.support.limits import MAX_DESIGN_CELLS, MAX_TERMS
from lgmm_ppl.support.memory import check_memory

_TRUTHS = ("FALSE", "TRUE")
_SIDES = ("False", "True")
_CELL_BYTES = 16  # the matrix, and its standardized copy


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that it takes to build the same matrix from new rows."""

    terms: Terms
    names: tuple[str, ...]  # of the matrix's columns
    types: Mapping[str, ColumnType]  # of the table's columns
    levels: Mapping[str, list[str]]  # by variable
    states: Mapping[str, State]  # by call: spline knots, means, and the like
    has_intercept: bool = True  # if not, the first factor has a column for every level


def build_terms(
    terms: Terms,
    columns: Mapping[str, Vector],
    rows: np.ndarray,
    centers: Centers | None = None,
    stated_levels: Mapping[str, list[str]] | None = None,
    has_intercept: bool = True,
) -> tuple[np.ndarray, np.ndarray, Recipe]:
    """The matrix (rows, terms) without intercept, the offset, and the recipe.

    `stated_levels` puts the levels of some factors in another order.
    """
    scope = Scope(columns, rows, {}, centers)
    variables, offset = _evaluated(terms, scope)
    levels = {
        name: [x.levels[i] for i in np.unique(x.values)] for name, x in variables.items() if x.kind in CATEGORICAL
    } | dict(stated_levels or {})
    _check_size(terms, variables, levels, len(rows))
    _check_margins(terms, variables)
    matrix, names = _coded(terms, variables, levels, rows, has_intercept)
    types = types_of({name: columns[name] for name in names_in(*terms.expressions) if name in columns})
    states = {key: state for key, state in scope.states.items() if state}
    recipe = Recipe(terms=terms, names=names, types=types, levels=levels, states=states, has_intercept=has_intercept)
    return matrix, offset, recipe


def variables_of(
    recipe: Recipe, columns: Mapping[str, Vector], rows: np.ndarray, centers: Centers | None = None
) -> tuple[dict[str, Vector], np.ndarray]:
    """Each variable's values and the offset, with the recipe's own knots, means and the like."""
    return _evaluated(recipe.terms, Scope(columns, rows, copy.deepcopy(dict(recipe.states)), centers))


def rebuild_terms(recipe: Recipe, variables: Mapping[str, Vector], rows: np.ndarray) -> np.ndarray:
    matrix, _ = _coded(recipe.terms, variables, recipe.levels, rows, recipe.has_intercept)
    if matrix.shape[1] != len(recipe.names):
        raise InputError("The new rows have levels that the fit never saw.")
    return matrix


def _evaluated(terms: Terms, scope: Scope) -> tuple[dict[str, Vector], np.ndarray]:
    check_functions(*terms.expressions)
    check_offsets(terms.offsets)
    variables = {}
    for name, node in terms.variables.items():
        x = column_of(node, scope)
        if x.kind == "logical":  # a factor, as in R: in an interaction each side can then have its own slope
            check_finite(x.numbers, f"The term {name!r}", scope.rows)
            x = Vector("factor", x.numbers.astype(int), True, _TRUTHS, _SIDES)
        if called(node) == "ns" and _lacks_margin(terms, name):
            x = bases.from_lower_boundary(x, scope.states[name])
        variables[name] = x
    return variables, sum((numbers_of(offset, scope) for offset in terms.offsets), np.zeros(len(scope.rows)))


def _lacks_margin(terms: Terms, variable: str) -> bool:
    present = [set(), *map(set, terms.terms)]
    return any(variable in term and set(term) - {variable} not in present for term in terms.terms)


def _coded(
    terms: Terms,
    variables: Mapping[str, Vector],
    levels: Mapping[str, list[str]],
    rows: np.ndarray,
    has_intercept: bool,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """formulaic codes the factors and interactions. It sees only numbered variables and levels."""
    symbols = {name: f"v{j}_" for j, name in enumerate(variables)}
    order = list(variables)
    context = {symbols[name]: _for_formulaic(name, x, levels.get(name)) for name, x in variables.items()}
    intercept = ["1"] if has_intercept or not terms.terms else []
    products = [":".join(symbols[name] for name in term) for term in terms.terms]
    formula = formulaic.Formula(intercept + products)
    built = formula.get_model_matrix(
        pd.DataFrame(index=range(len(rows))), context=context, na_action="ignore", output="numpy"
    )

    def named(match: re.Match[str]) -> str:
        name = order[int(match[1])]
        coding = match[2] or ""
        position = match[3]
        if position is None or name not in levels:
            return name + ("" if position is None else f"[{position}]")
        x = variables[name]
        if x.names is _SIDES and coding:
            return name
        level = levels[name][int(position)]
        return f"{name}[{coding}{dict(zip(x.levels, x.names, strict=False)).get(level, level)}]"

    numbered = built.model_spec.column_names[len(intercept) :]
    names = tuple(re.sub(r"v(\d+)_(?:\[([TS]\.)?(.*?)\](?=:v\d|$))?", named, name) for name in numbered)
    matrix = np.asarray(built, float)[:, len(intercept) :]
    if not np.isfinite(matrix).all():
        for name, values in zip(names, matrix.T, strict=True):
            check_finite(values, f"The term {name!r}", rows)
    return matrix, names


def _for_formulaic(name: str, x: Vector, levels: list[str] | None) -> object:
    if levels is None:
        return x.values if x.kind == "basis" else x.numbers.astype(float)
    try:
        levels = vectors.respelled(levels, x)  # a saved fit may spell intervals as the results do
        present, codes = np.unique(x.values, return_inverse=True)
        codes = vectors.positions(np.array(x.levels, object)[present], levels, "that the fit never saw")[codes]
        [base] = vectors.positions(np.array([x.reference or levels[0]]), levels, "for its reference that no row has")
    except ValueError as error:
        raise InputError(f"Cannot code {name}: {error}.") from None
    contrast = TRANSFORMS["contr"].sum() if x.contrast == "sum" else TRANSFORMS["contr"].treatment(base)
    return TRANSFORMS["C"](pd.Series(pd.Categorical.from_codes(codes, range(len(levels)))), contrast)


def _check_margins(terms: Terms, variables: Mapping[str, Vector]) -> None:
    """R leaves out a factor's first level if an earlier term holds the rest of the interaction, even within a product
    with another number. That level then has no effect of its own, which is seldom meant."""
    factors = {name for name, x in variables.items() if x.kind in CATEGORICAL}
    for j, term in enumerate(terms.terms):
        for margin in (set(term) - {factor} for factor in factors.intersection(term)):
            extras = [set(earlier) - margin for earlier in terms.terms[:j] if margin and margin <= set(earlier)]
            if extras and not any(extra <= factors for extra in extras):
                whole, rest = (
                    ":".join(source(terms.variables[v]) for v in term if v in part) for part in (term, margin)
                )
                raise InputError(
                    f"R would silently give {whole} no effect at a factor's first level. Add the term {rest}."
                )


def _check_size(terms: Terms, variables: Mapping[str, Vector], levels: Mapping[str, list[str]], rows: int) -> None:
    widths = {}
    for name, x in variables.items():
        if name in levels and len(levels[name]) < 2:
            raise InputError(f"{name} has the one level {listing(levels[name])}, so it is constant. Remove it.")
        columns = len(x.values) if isinstance(x.values, dict) else math.prod(np.shape(x.values)[1:])
        widths[name] = len(levels[name]) - 1 if name in levels else columns
    sizes = {":".join(term): math.prod(widths[name] for name in term) for term in terms.terms}
    total = sum(sizes.values())
    if total > MAX_TERMS or total * rows > MAX_DESIGN_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The formula makes {total:,} columns for {rows:,} rows; the limits are {MAX_TERMS} columns and "
            f"{MAX_DESIGN_CELLS:,} cells. {widest!r} alone makes {sizes[widest]:,}. "
            "If it is an identifier, remove it; otherwise merge its levels."
        )
    check_memory(
        total * rows * _CELL_BYTES,
        f"The formula makes {total:,} columns for {rows:,} rows, which",
        "Use fewer rows or terms, or merge a factor's levels.",
    )
