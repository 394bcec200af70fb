"""The fixed terms as a matrix, and the plain-data recipe that builds the same matrix for new rows."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from lgmm_ppl.data.formula.expressions import evaluate
from lgmm_ppl.data.formula.functions import NAMESPACE
from lgmm_ppl.data.formula.parser import Formula
from lgmm_ppl.data.values import check_finite
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.support.limits import MAX_DESIGN_CELLS, MAX_TERMS


@dataclass(frozen=True)
class Recipe:
    names: tuple[str, ...]
    text_symbols: tuple[str, ...]  # columns that are read as levels; the rest are numbers
    levels: Mapping[str, list[Any]]  # by factor expression
    transforms: Mapping[str, Any]  # spline knots, polynomial and scaling constants


def build_terms(formula: Formula, columns: pd.DataFrame) -> tuple[np.ndarray, Recipe]:
    """The matrix (rows, terms) without intercept. `columns` is indexed by position in the user's table."""
    _check_size(formula, columns)
    matrix, spec = _materialize(formula, columns, formulaic.ModelSpec(formula.fixed, **_OPTIONS))
    levels = {
        expression: [level.item() if isinstance(level, np.generic) else level for level in state["categories"]]
        for expression, (kind, state) in spec.encoder_state.items()
        if kind is Factor.Kind.CATEGORICAL
    }
    _check_levels(formula, columns, levels, "that its list leaves out")
    text = tuple(symbol for symbol in columns if isinstance(columns[symbol].dtype, pd.CategoricalDtype))
    names = tuple(formula.display(name) for name in spec.column_names[1:])
    return matrix, Recipe(names, text, levels, dict(spec.transform_state))


def _check_levels(formula: Formula, columns: pd.DataFrame, levels: Mapping[str, list[Any]], problem: str) -> None:
    """formulaic would code a level that it does not know as the reference."""
    for expression in {factor for term in formula.terms for factor in term} & set(levels):
        known = levels[expression]
        if new := [level for level in _levels(value_of(formula, expression, columns)) or [] if level not in known]:
            raise InputError(
                f"{formula.display(expression)} has levels {problem}: {listing(new)}. "
                f"It knows {listing(known, most=20)}."
            )


def rebuild_terms(formula: Formula, columns: pd.DataFrame, recipe: Recipe) -> np.ndarray:
    _check_levels(formula, columns, recipe.levels, "that the fit never saw")
    spec = formulaic.ModelSpec(
        formula.fixed,
        transform_state=copy.deepcopy(dict(recipe.transforms)),
        encoder_state={e: (Factor.Kind.CATEGORICAL, {"categories": known}) for e, known in recipe.levels.items()},
        **_OPTIONS,
    )
    return _materialize(formula, columns, spec)[0]


def value_of(formula: Formula, expression: str, columns: pd.DataFrame) -> Any:
    with _explained(formula.display(expression)):
        return evaluate(expression, columns)


def numbers_of(formula: Formula, expression: str, columns: pd.DataFrame) -> np.ndarray:
    name = formula.display(expression)
    with _explained(name):
        values = np.broadcast_to(np.asarray(evaluate(expression, columns), float), len(columns))
    check_finite(values, repr(name), columns.index.to_numpy())
    return values


def total_offset(formula: Formula, columns: pd.DataFrame) -> np.ndarray:
    return sum((numbers_of(formula, offset, columns) for offset in formula.offsets), np.zeros(len(columns)))


_OPTIONS: dict[str, Any] = {"na_action": "ignore", "output": "numpy"}


def _materialize(formula: Formula, columns: pd.DataFrame, spec: Any) -> tuple[np.ndarray, Any]:
    with _explained("the formula's terms"), np.errstate(all="ignore"):
        built = spec.get_model_matrix(columns.reset_index(drop=True), context=NAMESPACE)
        matrix = np.asarray(built, float)[:, 1:]
    if not np.isfinite(matrix).all():
        for name, values in zip(built.model_spec.column_names[1:], matrix.T, strict=True):
            check_finite(values, f"The term {formula.display(name)!r}", columns.index.to_numpy())
    return matrix, built.model_spec


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever NumPy, pandas or formulaic raise on the user's expression
        raise InputError(f"Cannot compute {what}: {error}") from error


def _levels(values: Any) -> list[Any] | None:
    """The distinct values of a categorical factor; None for a numeric one."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    plain = getattr(values, "__wrapped__", values)
    if kind is Factor.Kind.CATEGORICAL or getattr(getattr(plain, "dtype", None), "kind", "f") in "OU":
        return list(pd.Series(plain).unique())
    return None


def _check_size(formula: Formula, columns: pd.DataFrame) -> None:
    widths = {}
    for factor in {factor for term in formula.terms for factor in term}:
        values = value_of(formula, factor, columns)
        levels = _levels(values)
        if levels is not None and len(levels) < 2:
            raise InputError(f"{formula.display(factor)} has the one level {listing(levels)}. Remove it.")
        basis = len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
        widths[factor] = basis if levels is None else len(levels) - 1
    sizes = {":".join(term): math.prod(widths[factor] for factor in term) for term in formula.terms}
    total = sum(sizes.values())
    if total > MAX_TERMS or total * len(columns) > MAX_DESIGN_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The formula makes {total:,} columns for {len(columns):,} rows; the limits are {MAX_TERMS} columns and "
            f"{MAX_DESIGN_CELLS:,} cells. {formula.display(widest)!r} alone makes {sizes[widest]:,}. "
            "If it is an identifier, remove it; otherwise merge its levels."
        )
