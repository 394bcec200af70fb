"""Summaries in centre terms, where `mean(x)` is each centre's own."""

import ast
import inspect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lgmm_ppl.data.formula import vectors
from lgmm_ppl.data.formula.functions import FUNCTIONS, SUMMARIES, check_one_column
from lgmm_ppl.data.formula.grammar import called, names_in, source
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector
from lgmm_ppl.errors import InputError

BY_CENTER = {*SUMMARIES, "quantile", "n"}
_LEVELS = {"min": 0.0, "median": 0.5, "max": 1.0}
_MANY = 1e6


class Centers(NamedTuple):
    """The rows as a centre term sees them."""

    codes: np.ndarray  # each row's centre
    cases: np.ndarray  # how many each row stands for: 1, its trials or its exposure


def summary_by_center(name: str, centers: Centers, arguments: list[Vector], options: dict[str, Vector]) -> Vector:
    """By row. Summaries are of a centre's cases, so rows of totals give what the patients' own rows would.

    Only sum() and n() are of the rows themselves. The mean of a factor is the share of each level after the first.
    """
    codes = centers.codes
    if name == "n":
        if arguments or options:
            raise ValueError("n() takes no arguments")
        return vectors.of(np.bincount(codes)[codes], True)
    given = inspect.signature(FUNCTIONS[name]).bind(*arguments, **options, state={}).arguments
    check_one_column(name, given.get("more", ()), given.get("na_rm", vectors.of(False)))
    x = given["x"]
    has_cases = np.bincount(codes, centers.cases) > 0
    weights = np.where(has_cases[codes], centers.cases, 1.0)  # a centre with no cases still needs a value

    def mean(by_row: np.ndarray) -> np.ndarray:
        return (np.bincount(codes, weights * by_row) / np.bincount(codes, weights))[codes]

    if name == "mean" and x.kind in CATEGORICAL:
        shares = {level: mean(x.values == j) for j, level in enumerate(x.names or x.levels) if j}
        return Vector("basis", shares, True)
    numbers = x.numbers.astype(float)
    if name == "mean":
        found = mean(numbers)
    elif name == "sum":
        found = np.bincount(codes, numbers)[codes]
    elif name == "sd":
        count = np.bincount(codes, _as_counts(weights))[codes]
        found = np.sqrt(mean((numbers - mean(numbers)) ** 2) * count / (count - 1))
    else:
        level = given["probs"].constant() if name == "quantile" else _LEVELS[name]
        found = _quantiles(numbers, codes, _as_counts(weights), level)[codes]
    is_defined = np.bincount(codes, np.isnan(numbers)) == 0  # an undefined summary is then refused
    return vectors.of(np.where(is_defined[codes], found, np.nan), True)


def _as_counts(weights: np.ndarray) -> np.ndarray:
    """Trials are counts already. An exposure is in arbitrary units, so it is taken for very many cases."""
    return weights if (weights % 1 == 0).all() else weights * (_MANY / weights.mean())


def _quantiles(numbers: np.ndarray, codes: np.ndarray, counts: np.ndarray, level: float) -> np.ndarray:
    """By centre: R's default quantile, as if each row were repeated `counts` times."""
    if not 0 <= level <= 1:
        raise ValueError("its probability must lie between 0 and 1")
    order = np.lexsort((numbers, codes))
    order = order[counts[order] > 0]
    ends = counts[order].cumsum()
    totals = np.bincount(codes, counts)
    within = (totals - 1) * level  # the place among the centre's sorted cases, from 0
    starts = totals.cumsum() - totals

    def case(place: np.ndarray) -> np.ndarray:
        return numbers[order][np.searchsorted(ends, starts + np.minimum(place, totals - 1) + 0.5)]

    below = case(np.floor(within))
    above = case(np.ceil(within))
    return below + (within % 1) * (above - below)


def check_summaries(term: ast.expr) -> None:
    """In `beds - mean(beds)` the mean of all centres is surely meant, and a centre's own would leave only rounding."""

    def parts(node: ast.AST) -> Iterator[ast.expr]:
        if isinstance(node, ast.Name) or (called(node) or "").removeprefix("np.") in BY_CENTER:
            yield node  # type: ignore[misc]
        else:
            for child in ast.iter_child_nodes(node):
                yield from parts(child)

    bare = {part.id for part in parts(term) if isinstance(part, ast.Name)}
    for part in parts(term):
        if isinstance(part, ast.Call) and bare & set(names_in(part)):
            raise InputError(
                f"In the centre term {source(term)}, {source(part)} is each centre's own, so the term would compare a "
                "centre with itself. Type the number that you mean, or use scale()."
            )
