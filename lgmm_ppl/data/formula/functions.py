"""The functions that formulas may call, behaving as R's of the same names do.

One that takes `state` has constants that come from the rows. It keeps them there, and uses them again for new rows.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from lgmm_ppl.data.formula import bases, factors, vectors
from lgmm_ppl.data.formula.bases import State
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector, any_column, elementwise, of
from lgmm_ppl.support.limits import MAX_TERMS

_NO = of(False)


def _combined(*items: Vector) -> Vector:
    """R's c()."""
    parts = [item.constants() for item in items]
    if any(item.kind in CATEGORICAL for item in items):
        return of(np.concatenate([item.texts for item in items]))
    if not items:
        return Vector("number", np.zeros(0))
    is_logical = all(item.kind == "logical" for item in items)
    return Vector("logical" if is_logical else "number", np.concatenate(parts))


def _sequence(start: Vector, to: Vector, by: Vector | None = None) -> Vector:
    first = start.constant()
    last = to.constant()
    direction = 1 if last >= first else -1
    step = direction if by is None else by.constant()
    steps = (last - first) / step
    if not 0 <= steps <= 100 * MAX_TERMS:
        raise ValueError("that sequence is too long, or its step has the wrong sign")
    found = first + step * np.arange(int(steps + 1e-10) + 1)
    # Rounding must not carry it past its end: 0.1 + 2 * 0.1 is above 0.3.
    if step > 0:
        return of(np.minimum(found, last))
    return of(np.maximum(found, last))


def _ifelse(test: Vector, yes: Vector, no: Vector) -> Vector:
    is_column = any_column(test, yes, no)
    kinds = {yes.kind, no.kind}
    if is_column and not test.is_column:
        raise ValueError("its test is the same for all rows")
    if kinds & {"factor", "ordered"}:
        raise ValueError("R would take the factor's codes here. Write as.character() around it")
    if "text" in kinds:
        vectors.categorical(test)  # which refuses an undefined test
        return of(np.where(test.numbers, yes.texts, no.texts), is_column)
    chosen = np.where(test.numbers, yes.numbers, no.numbers)
    is_undefined = np.isnan(test.numbers)
    if is_undefined.any():  # otherwise whole numbers keep their type
        chosen = np.where(is_undefined, np.nan, chosen)
    return Vector("logical" if kinds == {"logical"} else "number", chosen, is_column)


def _round(x: Vector, digits: Vector = _NO) -> Vector:
    """R takes the nearer of the two decimals as they are stored, and NumPy that of the scaled number."""
    values = x.numbers
    scale = 10.0 ** math.floor(digits.constant() + 0.5)
    floor = np.floor(values * scale)
    down = floor / scale
    up = np.ceil(values * scale) / scale
    is_tie = values - down == up - values
    is_down = (values - down < up - values) | (is_tie & (floor % 2 == 0))  # a tie goes to the even digit
    return Vector("number", np.where(is_down, down, up), x.is_column)


def _log(x: np.ndarray, base: np.ndarray) -> np.ndarray:
    """As in R, the bases 10 and 2 are exact at their powers. log(1000) / log(10) is just under 3."""
    return np.where(base == 10, np.log10(x), np.where(base == 2, np.log2(x), np.log(x) / np.log(base)))


def _as_integer(x: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x) < 2**31, np.trunc(x), np.nan)  # R's integers have 32 bits


def _of_numbers(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Vector], Vector]:
    return lambda x: elementwise(lambda values: function(values.astype(float)), x)


def _summary(name: str, function: Callable[[np.ndarray], float]) -> Callable[..., Vector]:
    def summarized(x: Vector, *more: Vector, na_rm: Vector = _NO, state: State) -> Vector:
        check_one_column(name, more, na_rm)
        return of(state.setdefault("value", float(function(x.numbers))))

    return summarized


def check_one_column(name: str, more: Sequence[Vector], na_rm: Vector = _NO) -> None:
    """In R the second argument of median and sd is na.rm. That of mean is a trim, and that of max another number."""
    allowed = 1 if name in ("median", "sd") else 0
    are_switches = all(x.kind == "logical" and not x.is_column for x in (*more, na_rm))
    if len(more) > allowed or not are_switches:
        raise ValueError("it summarizes one column. To compare columns row by row, use pmin() or pmax()")


def _quantile(x: Vector, probs: Vector, na_rm: Vector = _NO, *, state: State) -> Vector:
    return of(state.setdefault("value", np.quantile(x.numbers, probs.constants()).tolist()))


def _sd(x: np.ndarray) -> float:
    return np.std(x, ddof=1) if len(x) > 1 else np.nan


# Functions of one number: those that NumPy has under the same name, and the others
_SAME_NAME = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan", "tanh", "floor", "ceil")
_OTHERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sign": np.sign,
    "trunc": np.trunc,
    "as.integer": _as_integer,
    "as.numeric": np.asarray,
    "atan": np.arctan,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
}
SUMMARIES: dict[str, Callable[[np.ndarray], float]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "sd": _sd,
}

FUNCTIONS: dict[str, Callable[..., Vector]] = {
    **{name: _of_numbers(getattr(np, name)) for name in _SAME_NAME},
    **{name: _of_numbers(function) for name, function in _OTHERS.items()},
    **{name: _summary(name, function) for name, function in SUMMARIES.items()},
    "quantile": _quantile,
    "log": lambda x, base=None: elementwise(_log, x, base or of(math.e)),
    "round": _round,
    "np.round": lambda x, digits=_NO: Vector("number", x.numbers.round(int(digits.constant())), x.is_column),
    "clip": lambda x, lowest, highest: elementwise(np.clip, x, lowest, highest),
    "pmin": lambda *items: elementwise(lambda *values: functools.reduce(np.minimum, values), *items),
    "pmax": lambda *items: elementwise(lambda *values: functools.reduce(np.maximum, values), *items),
    "ifelse": _ifelse,
    "isin": vectors.is_in,
    "I": lambda x: dataclasses.replace(x, is_plain=False),
    "c": _combined,
    "seq": _sequence,
    "as.character": lambda x: of(x.texts, x.is_column),
    **factors.FUNCTIONS,
    **bases.FUNCTIONS,
}
