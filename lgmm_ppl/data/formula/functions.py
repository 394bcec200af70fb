"""The functions that formulas may call, behaving as R's of the same names do.

One that takes `state` has constants that come from the rows. It keeps them there, and uses them again for new rows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from lgmm_ppl.data.formula import bases, vectors
from lgmm_ppl.data.formula.bases import State
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector, any_column, elementwise, of
from lgmm_ppl.support.limits import MAX_TERMS

_YES, _NO = of(True), of(False)


def _combined(*items: Vector) -> Vector:
    parts = [item.constants() for item in items]
    if any(item.kind in CATEGORICAL for item in items):
        return of(np.concatenate([item.texts for item in items]))
    is_logical = items and all(item.kind == "logical" for item in items)
    return Vector("logical" if is_logical else "number", np.concatenate(parts or [np.zeros(0)]))


def _sequence(start: Vector, to: Vector, by: Vector | None = None) -> Vector:
    first, last = start.constant(), to.constant()
    step = (1 if last >= first else -1) if by is None else by.constant()
    if not 0 <= (last - first) / step <= 100 * MAX_TERMS:
        raise ValueError("that sequence is too long, or its step has the wrong sign")
    return of(first + step * np.arange(int((last - first) / step + 1e-10) + 1))


def _ifelse(test: Vector, yes: Vector, no: Vector) -> Vector:
    is_column, kinds = any_column(test, yes, no), {yes.kind, no.kind}
    if is_column and not test.is_column:
        raise ValueError("its test is the same for all rows")
    if kinds & {"factor", "ordered"}:
        raise ValueError("R would take the factor's codes here. Write as.character() around it")
    if "text" in kinds:
        vectors.categorical(test)  # which refuses an undefined test
        return of(np.where(test.numbers, yes.texts, no.texts), is_column)
    chosen = np.where(test.numbers, yes.numbers, no.numbers)
    chosen = np.where(np.isnan(test.numbers), np.nan, chosen) if np.isnan(test.numbers).any() else chosen
    return Vector("logical" if kinds == {"logical"} else "number", chosen, is_column)


def _factor(
    x: Vector,
    levels: Vector | None = None,
    labels: Vector | None = None,
    ordered: Vector | None = None,
    *,
    state: State,
) -> Vector:
    contrast = levels if levels is not None and levels.kind == "contrast" else None
    x = x if x.kind in CATEGORICAL else vectors.categorical(x)
    if levels is not None and contrast is None:
        levels.constants()
        wanted, problem = levels.texts.tolist(), "that its list leaves out"
    else:
        wanted = state.setdefault("levels", [x.levels[i] for i in np.unique(x.values)])
        problem = "that the fit never saw"
    codes, known = vectors.positions(x.texts, wanted, problem), dict(zip(x.levels, x.names, strict=False))
    names = tuple(known.get(level, level) for level in wanted)
    if labels is not None:
        if len(labels.constants()) != len(wanted):
            raise ValueError(f"it has {len(wanted)} levels, and needs as many labels")
        wanted, names = list(dict.fromkeys(labels.texts)), ()
        codes = vectors.positions(labels.texts, wanted)[codes]
    is_ordered = x.kind == "ordered" if ordered is None else ordered.constant()
    coding = contrast or x
    kind: vectors.Kind = "ordered" if is_ordered else "factor"
    return Vector(kind, codes, x.is_column, tuple(wanted), names, coding.contrast, coding.reference)


def _relevel(x: Vector, ref: Vector, *, state: State) -> Vector:
    x, reference = _factor(x, ordered=_NO, state=state), ref.texts[0]
    if reference not in x.levels and ref.kind == "number" and ref.constant() in range(1, len(x.levels) + 1):
        reference = x.levels[int(ref.constant()) - 1]  # R counts along the levels
    return dataclasses.replace(x, contrast="treatment", reference=reference)


def _cut(
    x: Vector, breaks: Vector, labels: Vector | None = None, include_lowest: Vector = _NO, right: Vector = _YES
) -> Vector:
    ends, is_right = np.sort(breaks.constants()), right.constant()
    if len(ends) < 3:
        raise ValueError("give the breaks themselves, as in c(-Inf, 40, 60, Inf)")
    codes = np.searchsorted(ends, x.numbers, "left" if is_right else "right") - 1
    if include_lowest.constant():
        codes[x.numbers == ends[0 if is_right else -1]] = 0 if is_right else len(ends) - 2
    if (outside := (codes < 0) | (codes > len(ends) - 2)).any():
        raise ValueError(f"{outside.sum():,} values lie outside its breaks. Widen them, or set include.lowest = TRUE")
    form = "({},{}]" if is_right else "[{},{})"
    levels = [form.format(*map(vectors.printed, pair)) for pair in zip(ends, ends[1:], strict=False)]
    if labels is not None and labels.kind == "logical":
        return of(codes + 1, x.is_column)
    return _factor(Vector("factor", codes, x.is_column, tuple(levels)), None, labels, state={"levels": levels})


def _round(x: Vector, digits: Vector = _NO) -> Vector:
    """R takes the nearer of the two decimals as they are stored, and NumPy that of the scaled number."""
    values, scale = x.numbers, 10.0 ** int(digits.constant())
    floor = np.floor(values * scale)
    down, up = floor / scale, np.ceil(values * scale) / scale
    is_down = (values - down < up - values) | ((values - down == up - values) & (floor % 2 == 0))
    return Vector("number", np.where(is_down, down, up), x.is_column)


def _of_numbers(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Vector], Vector]:
    return lambda x: elementwise(lambda values: function(values.astype(float)), x)


def _summary(function: Callable[..., Any]) -> Callable[..., Vector]:
    def summarized(x: Vector, na_rm: Vector = _NO, *, state: State) -> Vector:
        if na_rm.kind != "logical":
            raise ValueError("it summarizes one column. To compare columns row by row, use pmin() or pmax()")
        return of(state.setdefault("value", float(function(x.numbers))))

    return summarized


def _quantile(x: Vector, probs: Vector, na_rm: Vector = _NO, *, state: State) -> Vector:
    return of(state.setdefault("value", np.quantile(x.numbers, probs.constants()).tolist()))


def _treatment(base: Vector | None = None, reference: Vector | None = None) -> Vector:
    chosen = base or reference
    return Vector("contrast", None, contrast="treatment", reference=None if chosen is None else chosen.texts[0])


_SAME_NAME = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan", "tanh", "floor", "ceil")
_OTHERS: dict[str, Callable[..., Any]] = {
    "sign": np.sign,
    "trunc": np.trunc,
    "as.integer": np.trunc,
    "as.numeric": np.asarray,
    "atan": np.arctan,
}
_OTHERS |= {"qlogis": special.logit, "plogis": special.expit, "qnorm": special.ndtri, "pnorm": special.ndtr}
SUMMARIES: dict[str, Callable[..., Any]] = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max}
SUMMARIES |= {"sum": np.sum, "sd": lambda x: np.std(x, ddof=1) if len(x) > 1 else np.nan}

FUNCTIONS: dict[str, Callable[..., Vector]] = {
    **{name: _of_numbers(getattr(np, name)) for name in _SAME_NAME},
    **{name: _of_numbers(function) for name, function in _OTHERS.items()},
    **{name: _summary(function) for name, function in SUMMARIES.items()},
    "quantile": _quantile,
    "log": lambda x, base=None: elementwise(lambda x, base: np.log(x) / np.log(base), x, base or of(np.e)),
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
    "C": _factor,
    "ordered": lambda x, levels=None, labels=None, *, state: _factor(x, levels, labels, _YES, state=state),
    "relevel": _relevel,
    "cut": _cut,
    "Treatment": _treatment,
    "contr.treatment": _treatment,
    "contr.sum": lambda: Vector("contrast", None, contrast="sum"),
    **bases.FUNCTIONS,
}
