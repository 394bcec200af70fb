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


def _plain(options: dict[str, Vector]) -> dict[str, Any]:
    """R's Boundary.knots and intercept, or formulaic's own options, as formulaic takes them."""
    ends = options.pop("Boundary_knots", None)
    found = {"include_intercept" if name == "intercept" else name: value.constant() for name, value in options.items()}
    return (
        found
        if ends is None
        else found | dict(zip(("lower_bound", "upper_bound"), sorted(ends.constants()), strict=True))
    )


def _inner_knots(x: np.ndarray, count: int, knots: Vector | None, options: dict[str, Any], state: State) -> list[float]:
    if "knots" in state:
        return []
    low, high = options.get("lower_bound", x.min()), options.get("upper_bound", x.max())
    inside = x[(x >= low) & (x <= high)]
    found = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]) if knots is None else np.sort(knots.constants())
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
    values, options, order = _finite(x), _plain(more), 3 if degree is None else _size(degree)
    if order < 1:
        raise ValueError("its degree must be at least 1. For steps, use cut()")
    count = 0 if df is None else _size(df) - order - bool(options.get("include_intercept"))
    if count < 0 and knots is None:
        raise ValueError("df is too small for its degree")
    inner = _inner_knots(values, count, knots, options, state)
    return Vector("basis", TRANSFORMS["bs"](values, knots=inner, degree=order, _state=state, **options), True)


def _cubic(kind: str) -> Callable[..., Vector]:
    """`df` columns that are centred, with knots at quantiles."""

    def spline(
        x: Vector, df: Vector | None = None, knots: Vector | None = None, *, state: State, **more: Vector
    ) -> Vector:
        if knots is None and (df is None or _size(df) < 2):
            raise ValueError("a spline needs knots, or df of at least 2")
        values, options = _finite(x), _plain(more)
        inner = _inner_knots(values, 0 if df is None else _size(df) - (kind == "cr"), knots, options, state)
        return Vector(
            "basis", TRANSFORMS[kind](values, knots=inner, constraints="center", _state=state, **options), True
        )

    return spline


def from_lower_boundary(spline: Vector, state: State) -> Vector:
    """A natural spline that is 0 at its first knot, as R's is. That matters in an interaction without its margin."""
    at_boundary = TRANSFORMS["cr"](np.array(state["knots"][:1]), _state=state)
    return dataclasses.replace(spline, values={j: column - at_boundary[j] for j, column in spline.values.items()})


def _poly(x: Vector, *more: Vector, degree: Vector | None = None, raw: Vector | None = None, state: State) -> Vector:
    if len(more) + (degree is not None) > 1:
        raise ValueError("it takes one column and its degree. For two, write poly(x, 2) * poly(z, 2)")
    degree = more[0] if more else degree
    values, order = _finite(x), 1 if degree is None else _size(degree)
    is_raw = raw is not None and raw.truth()
    if not (state or is_raw or 0 < order < len(np.unique(values))):
        raise ValueError("its degree must be at least 1, and less than the number of distinct values")
    return Vector("basis", TRANSFORMS["poly"](values, order, is_raw, _state=state), True)


def _scale(
    x: Vector, center: Vector | None = None, scale: Vector | None = None, *, state: State, **more: Vector
) -> Vector:
    options = _plain({name: value for name, value in {"center": center, "scale": scale, **more}.items() if value})
    return Vector("number", TRANSFORMS["scale"](_finite(x), _state=state, **options), True)


FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "bs": _bs,
    "ns": _cubic("cr"),
    "cr": _cubic("cr"),
    "cc": _cubic("cc"),
    "poly": _poly,
    "scale": _scale,
    "center": lambda x, *, state: Vector("number", TRANSFORMS["center"](_finite(x), _state=state), True),
}
