"""Splines, polynomials and scaling: formulaic's, with R's arguments."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS

from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.support.limits import MAX_TERMS

State: TypeAlias = dict[str, Any]  # plain data, which is saved with a fit


def _finite(x: Vector) -> np.ndarray:
    if not x.is_column or not np.isfinite(x.numbers).all():
        raise ValueError("it needs a column that is finite in every row")
    return x.numbers.astype(float)


def _size(size: Vector) -> int:
    if size.is_column or size.constant() not in range(MAX_TERMS + 1):
        raise ValueError(f"its size must be a whole number, at most {MAX_TERMS}")
    return int(size.constant())


def _formulaic_options(options: dict[str, Vector]) -> dict[str, float | str]:
    """R's Boundary.knots and intercept, or formulaic's own options, as formulaic takes them."""
    boundary = options.pop("Boundary_knots", None)
    renamed = {"intercept": "include_intercept"}
    found = {renamed.get(name, name): value.constant() for name, value in options.items()}
    if boundary is not None:
        ends = sorted(boundary.constants())
        found.update(zip(("lower_bound", "upper_bound"), ends, strict=True))
    return found


def _inner_knots(
    x: np.ndarray, count: int, knots: Vector | None, options: dict[str, float | str], state: State
) -> list[float]:
    """The knots that were stated, or else `count` of them at the quantiles of x."""
    if "knots" in state:  # these are new rows, for which formulaic takes the fit's knots
        return []
    low = options.get("lower_bound", x.min())
    high = options.get("upper_bound", x.max())
    inside = x[(x >= low) & (x <= high)]
    if knots is None:
        probabilities = np.linspace(0, 1, count + 2)[1:-1]
        found = np.quantile(inside, probabilities)
    else:
        found = np.sort(knots.constants())
    if ((found <= low) | (found >= high)).any():
        raise ValueError(f"its knots must lie strictly between {low:g} and {high:g}. Give knots=, or a smaller df")
    return found.tolist()


def _bs(
    x: Vector,
    df: Vector | None = None,
    knots: Vector | None = None,
    degree: Vector | None = None,
    *,
    state: State,
    **more: Vector,
) -> Vector:
    """A B-spline, with df = inner knots + degree, and one more with an intercept."""
    values = _finite(x)
    options = _formulaic_options(more)
    order = 3 if degree is None else _size(degree)
    if order < 1:
        raise ValueError("its degree must be at least 1. For steps, use cut()")
    count = 0
    if df is not None:
        intercepts = 1 if options.get("include_intercept") else 0
        count = _size(df) - order - intercepts
    if count < 0 and knots is None:
        raise ValueError("df is too small for its degree")
    inner = _inner_knots(values, count, knots, options, state)
    columns = TRANSFORMS["bs"](values, knots=inner, degree=order, _state=state, **options)
    return Vector("basis", columns, is_column=True)


def _cubic(kind: str) -> Callable[..., Vector]:
    """A natural ("cr") or cyclic ("cc") cubic spline: `df` columns that are centred, with knots at quantiles."""

    def spline(
        x: Vector, df: Vector | None = None, knots: Vector | None = None, *, state: State, **more: Vector
    ) -> Vector:
        if knots is None and (df is None or _size(df) < 2):
            raise ValueError("a spline needs knots, or df of at least 2")
        values = _finite(x)
        options = _formulaic_options(more)
        if df is None:
            count = 0
        elif kind == "cr":
            count = _size(df) - 1
        else:  # a cyclic spline's two boundary knots are one
            count = _size(df)
        inner = _inner_knots(values, count, knots, options, state)
        columns = TRANSFORMS[kind](values, knots=inner, constraints="center", _state=state, **options)
        return Vector("basis", columns, is_column=True)

    return spline


def from_lower_boundary(spline: Vector, state: State) -> Vector:
    """A natural spline that is 0 at its first knot, as R's is. That matters in an interaction without its margin."""
    at_boundary = TRANSFORMS["cr"](np.array(state["knots"][:1]), _state=state)
    return dataclasses.replace(spline, values={j: column - at_boundary[j] for j, column in spline.values.items()})


def _poly(x: Vector, *more: Vector, degree: Vector | None = None, raw: Vector | None = None, state: State) -> Vector:
    if len(more) > 1 or (more and degree is not None):
        raise ValueError("it takes one column and its degree. For two, write poly(x, 2) * poly(z, 2)")
    if more:
        degree = more[0]
    values = _finite(x)
    order = 1 if degree is None else _size(degree)
    is_raw = raw is not None and raw.truth()
    if not (state or is_raw or 0 < order < len(np.unique(values))):
        raise ValueError("its degree must be at least 1, and less than the number of distinct values")
    columns = TRANSFORMS["poly"](values, order, is_raw, _state=state)
    return Vector("basis", columns, is_column=True)


def _scale(
    x: Vector, center: Vector | None = None, scale: Vector | None = None, *, state: State, **more: Vector
) -> Vector:
    arguments = {"center": center, "scale": scale, **more}
    options = _formulaic_options({name: value for name, value in arguments.items() if value is not None})
    scaled = TRANSFORMS["scale"](_finite(x), _state=state, **options)
    return Vector("number", scaled, is_column=True)


def _center(x: Vector, *, state: State) -> Vector:
    centered = TRANSFORMS["center"](_finite(x), _state=state)
    return Vector("number", centered, is_column=True)


FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "bs": _bs,
    "ns": _cubic("cr"),
    "cr": _cubic("cr"),
    "cc": _cubic("cc"),
    "poly": _poly,
    "scale": _scale,
    "center": _center,
}
