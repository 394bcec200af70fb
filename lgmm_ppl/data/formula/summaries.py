"""Summaries in centre terms, where `mean(x)` is each centre's own."""

import ast
import inspect
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lgmm_ppl.data.formula import vectors
from lgmm_ppl.data.formula.functions import FUNCTIONS, SUMMARIES, check_one_column
from lgmm_ppl.data.formula.grammar import called, names_in, source
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector
from lgmm_ppl.errors import InputError

BY_CENTER = {*SUMMARIES, "quantile", "n"}


def summary_by_center(name: str, center: np.ndarray, arguments: list[Vector], options: dict[str, Vector]) -> Vector:
    """By row. The mean of a factor is the share of each level after the first."""
    sizes = np.bincount(center)
    if name == "n":
        if arguments or options:
            raise ValueError("n() takes no arguments")
        return vectors.of(sizes[center], True)
    given = inspect.signature(FUNCTIONS[name]).bind(*arguments, **options, state={}).arguments
    check_one_column(name, given.get("more", ()), given.get("na_rm", vectors.of(False)))
    if name == "mean" and (x := given["x"]).kind in CATEGORICAL:
        shares = {level: np.bincount(center, x.values == j) / sizes for j, level in enumerate(x.names or x.levels) if j}
        return Vector("basis", {level: share[center] for level, share in shares.items()}, True)
    values = pd.Series(given["x"].numbers, dtype=float)
    groups = values.groupby(center)
    found = groups.quantile(given["probs"].constant()) if name == "quantile" else groups.agg(name.replace("sd", "std"))
    # An undefined value makes its centre's summary undefined, which is then refused. Pandas would skip it.
    return vectors.of(np.where(groups.count() < sizes, np.nan, found)[center], True)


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
