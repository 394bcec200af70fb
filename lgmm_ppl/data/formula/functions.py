"""The functions that formula terms may call, behaving as R's of the same names do."""

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform


def _cubic_spline(kind: str) -> Callable[..., Any]:
    """`df` columns with no intercept among them, and knots at quantiles."""

    @stateful_transform
    def spline(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
        if not _state and knots is None:
            if df is None or df < 2:
                raise ValueError("a spline needs knots, or df of at least 2")
            knots = np.quantile(x, np.linspace(0, 1, df + 1 + (kind == "cc"))[1:-1])
        return TRANSFORMS[kind](x, knots=knots, constraints="center", _state=_state)

    return spline


def _relevel(x: Any, ref: Any) -> Any:
    values = pd.Series(getattr(x, "__wrapped__", x))
    level = pd.to_numeric(ref) if values.dtype.kind in "iuf" else ref
    return TRANSFORMS["C"](values, TRANSFORMS["contr"].treatment(level))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(test, yes, no)
    return pd.Series(chosen, getattr(test, "index", None), object if chosen.dtype.kind in "OU" else None)


def _unary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """NumPy would take a second argument as the place to write to."""
    return lambda x: function(x)


_UNARY = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "floor", "ceil", "sign")
_NUMERIC: dict[str, Any] = {
    **{name: _unary(getattr(np, name)) for name in _UNARY},
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "round": lambda x, digits=0: np.round(x, digits),
    "clip": lambda x, lowest, highest: np.clip(x, lowest, highest),
}
FUNCTIONS: dict[str, Any] = {
    **_NUMERIC,
    **{name: TRANSFORMS[name] for name in ("C", "I", "bs", "poly", "scale", "center", "Treatment")},
    "ns": _cubic_spline("cr"),
    "cr": _cubic_spline("cr"),
    "cc": _cubic_spline("cc"),
    "relevel": _relevel,
    "c": lambda *values: list(values),
    "isin": lambda x, values: x.isin(np.atleast_1d(values)),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "ifelse": _ifelse,
}
NAMESPACE = {**FUNCTIONS, "np": types.SimpleNamespace(**_NUMERIC), "contr": TRANSFORMS["contr"]}
CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in _NUMERIC), "contr.treatment", "contr.sum"}
BASES = {"bs", "cr", "cc", "ns", "poly"}
FITTED = {*BASES, "scale", "center"}  # their constants come from the rows
