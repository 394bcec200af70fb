"""The values of expressions, and R's rules for their types. Where R would recycle, or give NA, this refuses."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from lgmm_ppl.errors import listing

Kind = Literal["number", "logical", "text", "factor", "ordered", "basis", "contrast"]
CATEGORICAL = ("text", "factor", "ordered")
_NUMERAL = re.compile(r"-?[\d.]+(e[-+]\d+)?")


@dataclass(frozen=True, eq=False)
class Vector:
    """The value of an expression: a column, one or more constants, a basis of several columns, or a contrast."""

    kind: Kind
    values: Any  # numbers; 0, 1 or NaN if logical; positions among `levels` if categorical; columns if a basis
    is_column: bool = False  # one value a row, and not constants
    levels: tuple[str, ...] = ()  # as R would print them
    names: tuple[str, ...] = ()  # of the levels in the results, where they differ
    contrast: str | None = None  # "sum", or "treatment" with `reference` as its base
    reference: str | None = None
    is_plain: bool = False  # a column as it was read

    @property
    def numbers(self) -> np.ndarray:
        if self.kind not in ("number", "logical"):
            found = f"a {self.kind}"
            if self.kind in CATEGORICAL:
                found = f"text such as {listing(self.levels, 2)}"
            raise ValueError(f"it needs numbers, and was given {found}")
        return np.asarray(self.values)

    @property
    def texts(self) -> np.ndarray:
        as_text = self if self.kind in CATEGORICAL else categorical(self)
        return np.array(as_text.levels, object)[as_text.values]

    def constant(self) -> Any:
        """One number, truth or text."""
        if self.is_column or np.size(self.values) != 1:
            raise ValueError("an option must be one value, not a column or a list")
        value = self.constants().item()
        return bool(value) if self.kind == "logical" else value

    def truth(self) -> bool:
        if self.kind in CATEGORICAL:
            raise ValueError(f"an option must be TRUE or FALSE, not {listing(self.levels)}")
        return bool(self.constant())

    def constants(self) -> np.ndarray:
        if self.is_column:
            raise ValueError("an option must be given as values, such as c(1, 2), and not as a column")
        return self.texts if self.kind in CATEGORICAL else self.numbers


def of(value: Any, is_column: bool = False) -> Vector:
    """From Python's or NumPy's numbers, truths or texts."""
    array = np.atleast_1d(value)
    if array.dtype.kind in "OU":
        levels, codes = np.unique(array.astype(str), return_inverse=True)
        return Vector("text", codes, is_column, levels=tuple(levels.tolist()))
    if array.dtype == bool:
        return Vector("logical", array.astype(float), is_column)
    return Vector("number", array, is_column)


def printed(value: object) -> str:
    """As R's as.character."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, str):
        return value
    # Adding 0 turns -0.0 into 0.0.
    return f"{value + 0:.15g}"  # type: ignore[operator]


def categorical(x: Vector) -> Vector:
    """Numbers or truths as a factor of their distinct values."""
    if np.isnan(x.numbers).any():
        raise ValueError(f"it is undefined in {np.isnan(x.numbers).sum():,} rows")
    distinct, codes = np.unique(x.numbers, return_inverse=True)
    is_whole = x.is_plain and (distinct % 1 == 0).all()
    if x.kind == "logical":
        distinct = distinct.astype(bool)
    values = distinct.tolist()
    texts = [printed(value) for value in values]  # numbers that print alike are one level
    names = {text: str(int(value) if is_whole else value) for text, value in zip(texts, values, strict=True)}
    place_of = {level: i for i, level in enumerate(names)}
    places = np.array([place_of[text] for text in texts])
    return Vector("factor", places[codes], x.is_column, levels=tuple(names), names=tuple(names.values()))


def any_column(*operands: Vector) -> bool:
    """Whether a result of these is a column. It refuses operands that R would recycle."""
    sizes = {np.size(x.values) for x in operands if not x.is_column} - {1}
    if len(sizes) > 1 or (sizes and any(x.is_column for x in operands)):
        raise ValueError("a list of values would be recycled along the rows. To match any of them, write x %in% c(...)")
    return any(x.is_column for x in operands)


def elementwise(function: Callable[..., np.ndarray], *operands: Vector) -> Vector:
    return Vector("number", function(*(x.numbers for x in operands)), any_column(*operands))


def logical(truths: np.ndarray, undefined: np.ndarray, *operands: Vector) -> Vector:
    return Vector("logical", np.where(undefined, np.nan, truths), any_column(*operands))


def both(a: Vector, b: Vector) -> Vector:
    """a & b. As in R, it is false if either is false, even where the other is undefined."""
    any_column(a, b)  # to refuse unequal lengths before NumPy does
    truths = (a.numbers != 0) & (b.numbers != 0)
    return logical(truths, truths & np.isnan(a.numbers + b.numbers), a, b)


def negated(x: Vector) -> Vector:
    return logical(x.numbers == 0, np.isnan(x.numbers), x)


def compared(test: Callable[[np.ndarray, np.ndarray], np.ndarray], a: Vector, b: Vector) -> Vector:
    is_column = any_column(a, b)
    if a.kind not in CATEGORICAL and b.kind not in CATEGORICAL:
        return logical(test(a.numbers, b.numbers), np.isnan(a.numbers) | np.isnan(b.numbers), a, b)
    if test in (np.equal, np.not_equal):
        return of(test(*_as_texts(a, b)).astype(bool), is_column)
    orders = {x.levels for x in (a, b) if x.kind == "ordered"}
    if len(orders) != 1 or any(x.is_column and x.kind != "ordered" for x in (a, b)):
        raise ValueError("text has no order. Compare numbers, or declare one: ordered(x, levels = c(...))")
    [order] = orders
    return of(test(positions(a.texts, order), positions(b.texts, order)), is_column)


def is_in(x: Vector, table: Vector) -> Vector:
    table.constants()  # which refuses a column
    if x.kind in CATEGORICAL or table.kind in CATEGORICAL:
        values, wanted = _as_texts(x, table)
    else:
        values = x.numbers
        wanted = table.numbers
    is_found = np.zeros(len(values), bool)
    for each in wanted:
        is_found = np.logical_or(is_found, values == each)
    return of(is_found, x.is_column)


def positions(texts: np.ndarray, levels: Sequence[str], problem: str = "that are not among its levels") -> np.ndarray:
    """Each text's position among the levels. `problem` describes, for the message, those that have none."""
    if len(set(levels)) < len(levels):
        raise ValueError(f"its levels are repeated: {listing(map(_shown, levels), 20)}")
    found = pd.Index(levels).get_indexer(texts)
    if (found < 0).any():
        unknown = (_shown(text) for text in dict.fromkeys(texts[found < 0]))
        raise ValueError(f"it has values {problem}: {listing(unknown)}. It knows {listing(map(_shown, levels), 20)}")
    return found


def respelled(texts: Iterable[str], x: Vector) -> list[str]:
    """As the levels that were made from numbers spell them: R's 1e+05 is 100000, and (0,1000] is R's (0,1e+03]."""

    def key(text: str) -> str:
        if re.fullmatch(r"-?(\d(\.\d+)?e[-+]\d+|Inf)", text):
            return printed(float(text))
        return text.strip("[]()")

    known = {key(name): level for level, name in zip(x.levels, x.names, strict=False) if name[:1] in "[("}
    if x.names:
        known |= {level: level for level in x.levels}
    levels = set(x.levels)
    return [text if text in levels else known.get(key(text), text) for text in texts]


def _shown(text: str) -> object:
    """For a message, in which a whole number has no quotes."""
    return int(text) if text.isdecimal() and str(int(text)) == text else text


def _as_texts(a: Vector, b: Vector) -> tuple[np.ndarray, np.ndarray]:
    """R compares anything with text as text. A file does not say which columns are text, so doubts are refused."""
    text, other = (a, b) if a.kind in CATEGORICAL else (b, a)
    if other.kind == "logical" and not set(text.levels) <= {"TRUE", "FALSE"}:
        raise ValueError(f"it compares TRUE or FALSE with the text {listing(text.levels, 3)}. Write both alike")
    if other.kind == "number" and text.is_plain and not any(map(_NUMERAL.fullmatch, text.levels)):
        raise ValueError(f"it compares numbers with the text {listing(text.levels, 3)}, and they are never equal")
    if other.kind == "number" and other.is_column and not text.is_column:
        numbers = pd.to_numeric(pd.Series(text.levels), errors="coerce").dropna()
        if odd := [text.levels[i] for i, number in numbers.items() if printed(number) != text.levels[i]]:
            raise ValueError(f"it compares a column of numbers with the text {listing(odd)}. Leave out the quotes")
    return _spelled_like(a, b), _spelled_like(b, a)


def _spelled_like(x: Vector, other: Vector) -> np.ndarray:
    """The texts of x. Constants take the spelling of the other's levels."""
    if x.is_column:
        return x.texts
    return np.array(respelled(x.texts, other), object)
