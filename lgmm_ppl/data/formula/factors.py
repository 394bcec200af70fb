"""The functions that make factors and choose their contrasts, behaving as R's do."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from lgmm_ppl.data.formula import vectors
from lgmm_ppl.data.formula.bases import State
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Kind, Vector, of

_YES = of(True)
_NO = of(False)
_DIGITS = of(3)  # in cut()'s labels: R's default
_MOST_DIGITS = 17  # enough to tell any two numbers apart


def _factor(
    x: Vector,
    levels: Vector | None = None,
    labels: Vector | None = None,
    ordered: Vector | None = None,
    *,
    state: State,
) -> Vector:
    """R's factor(). It is also C(), whose second argument is a contrast."""
    contrast = None
    if levels is not None and levels.kind == "contrast":
        contrast = levels
    is_saved = bool(state)
    if x.kind not in CATEGORICAL:
        x = vectors.categorical(x)

    if levels is not None and contrast is None:
        levels.constants()  # which refuses a column
        wanted = levels.texts.tolist()
        problem = "that its list leaves out"
    else:
        wanted = state.setdefault("levels", [x.levels[i] for i in np.unique(x.values)])
        problem = "that the fit never saw"
    wanted = vectors.respelled(wanted, x)
    codes = vectors.positions(x.texts, wanted, problem)
    known = dict(zip(x.levels, x.names, strict=False))
    names = tuple(known.get(level, level) for level in wanted)

    if labels is not None:
        if len(labels.constants()) != len(wanted):
            raise ValueError(f"it has {len(wanted)} levels, and needs as many labels")
        wanted = list(dict.fromkeys(labels.texts))
        names = ()
        codes = vectors.positions(labels.texts, wanted)[codes]

    is_ordered = x.kind == "ordered" if ordered is None else ordered.truth()
    kind: Kind = "ordered" if is_ordered else "factor"
    made = Vector(kind, codes, is_column=x.is_column, levels=tuple(wanted), names=names)
    if contrast is not None:
        reference = _base(contrast, wanted, state, is_saved)
        return dataclasses.replace(made, contrast=contrast.contrast, reference=reference)
    if state.get("keeps_contrast"):  # in a fit that was saved in format version 2 or older
        return dataclasses.replace(made, contrast=x.contrast, reference=x.reference)
    if levels is None and labels is None:  # R's factor() forgets a contrast, but keeps the order that relevel() gave
        return dataclasses.replace(made, reference=x.reference)
    return made


def _base(contrast: Vector, levels: list[str], state: State, is_saved: bool) -> str | None:
    """The reference level, which a contrast gives either by name or as (number of levels, place among them)."""
    if contrast.values is None:
        return contrast.reference
    count, place = contrast.values
    if is_saved:  # a fit that was saved without its base took the count for it
        return state.get("base", vectors.printed(count))
    if count != len(levels):
        raise ValueError(
            f"its contrast is for {count:g} levels, and the factor has {len(levels)}. To choose the reference level, "
            "use relevel()"
        )
    if place not in range(1, len(levels) + 1):
        raise ValueError(f"its base must be a place among the levels, from 1 to {len(levels)}")
    return state.setdefault("base", levels[int(place) - 1])


def _by_level(base: Vector | None = None, reference: Vector | None = None) -> Vector:
    """formulaic's Treatment(), whose base is a level."""
    chosen = base or reference
    level = None if chosen is None else chosen.texts[0]
    return Vector("contrast", None, contrast="treatment", reference=level)


def _treatment(n: Vector | None = None, base: Vector | None = None, *, reference: Vector | None = None) -> Vector:
    """R's, given the number of levels: its base is then a place among them. Without that number it is formulaic's."""
    if n is None or (base is None and n.kind != "number"):
        return _by_level(n or base, reference)
    if reference is not None:
        raise ValueError("with the number of levels, give the reference as a place among them, as in base = 2")
    count = n.constant()
    place = 1 if base is None else base.constant()
    return Vector("contrast", (count, place), contrast="treatment")


def _sum(n: Vector | None = None) -> Vector:
    if n is None:
        return Vector("contrast", None, contrast="sum")
    return Vector("contrast", (n.constant(), 1), contrast="sum")


def _relevel(x: Vector, ref: Vector, *, state: State) -> Vector:
    ref.constant()  # which refuses a column or a list
    x = _factor(x, ordered=_NO, state=state)
    [reference] = vectors.respelled(ref.texts, x)
    if reference not in x.levels and ref.kind == "number" and ref.constant() in range(1, len(x.levels) + 1):
        reference = x.levels[int(ref.constant()) - 1]  # R counts along the levels
    order = sorted(x.levels, key=lambda level: level != reference)  # the reference first
    return dataclasses.replace(_factor(x, state={"levels": order}), contrast="treatment", reference=reference)


def _cut(
    x: Vector,
    breaks: Vector,
    labels: Vector | None = None,
    include_lowest: Vector = _NO,
    right: Vector = _YES,
    dig_lab: Vector = _DIGITS,
    ordered_result: Vector = _NO,
) -> Vector:
    breaks.constants()  # which refuses a column
    ends = np.sort(breaks.numbers)
    is_right = right.truth()
    is_closed = include_lowest.truth()
    if len(ends) < 3:
        raise ValueError("give the breaks themselves, as in c(-Inf, 40, 60, Inf)")

    last = len(ends) - 2  # the code of the highest interval
    codes = np.searchsorted(ends, x.numbers, "left" if is_right else "right") - 1
    if is_closed and is_right:
        codes[x.numbers == ends[0]] = 0
    elif is_closed:
        codes[x.numbers == ends[-1]] = last
    outside = (codes < 0) | (codes > last)
    if outside.any():
        raise ValueError(f"{outside.sum():,} values lie outside its breaks. Widen them, or set include.lowest = TRUE")
    if labels is not None and labels.kind == "logical" and not labels.truth():
        return of(codes + 1, x.is_column)

    # The results give the breaks in full, where R's levels round them.
    levels = _intervals(_rounded(ends, int(dig_lab.constant())), is_right, is_closed)
    names = _intervals([vectors.printed(end) for end in ends], is_right, is_closed)
    intervals = Vector("factor", codes, is_column=x.is_column, levels=tuple(levels), names=tuple(names))
    return _factor(intervals, labels=labels, ordered=ordered_result, state={"levels": levels})


def _rounded(ends: np.ndarray, digits: int) -> list[str]:
    """As R's cut(): with more digits if two breaks would look alike, and with Inf as wide as -Inf."""
    choices = ([f"{end + 0.0:.{count}g}" for end in ends] for count in range(digits, max(digits, _MOST_DIGITS) + 1))
    texts = next(texts for texts in choices if len(set(texts)) == len(set(ends)))
    infinities = {"-inf": "-Inf", "inf": " Inf" if "-inf" in texts else "Inf"}
    return [infinities.get(text, text) for text in texts]


def _intervals(ends: list[str], is_right: bool, is_closed: bool) -> list[str]:
    form = "({},{}]" if is_right else "[{},{})"
    found = [form.format(low, high) for low, high in itertools.pairwise(ends)]
    if is_closed:
        outermost = 0 if is_right else -1
        found[outermost] = f"[{found[outermost][1:-1]}]"
    return found


FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "C": _factor,
    "ordered": lambda x, levels=None, labels=None, *, state: _factor(x, levels, labels, _YES, state=state),
    "relevel": _relevel,
    "cut": _cut,
    "Treatment": _by_level,
    "contr.treatment": _treatment,
    "contr.sum": _sum,
}
