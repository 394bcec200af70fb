"""The package's error and warning, and checks of plain arguments."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """The data, formula, model or an option cannot be used. The message says why and what to try."""


class NeedsSampling(InputError):
    """The model has effects that a fit cannot integrate out."""


class AnalysisWarning(UserWarning):
    """Something that bears on how a result should be read. The result's ``notes`` repeat it."""


class Note(str):
    """A note that other code must recognise. Users see a plain string. Code reads its `kind`, and never its words."""

    kind: str

    def __new__(cls, text: str, kind: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def without(notes: Iterable[str], *kinds: str) -> list[str]:
    return [note for note in notes if not (isinstance(note, Note) and note.kind in kinds)]


def warn(notes: Iterable[str]) -> None:
    """Issue each note as a warning that points at the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.extend(notes)
        return
    ours = (str(Path(__file__).parent), inspect.getfile(contextmanager))
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(ours):  # some of our decorators are contextlib's
        frame = frame.f_back
        level = level + 1
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within this, `warn` adds to the list. Unlike `warnings.catch_warnings`, it leaves other threads alone."""
    notes: list[str] = []
    token = _COLLECTED.set(notes)
    try:
        yield notes
    finally:
        _COLLECTED.reset(token)


def check_count(name: str, value: object, lowest: int, highest: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be a whole number from {lowest:,} to {highest:,}, not {value!r}.")


def check_seed(seed: object) -> None:
    check_count("seed", seed, 0, 2**63 - 1)


def check_between(name: str, value: object, above: float = 0.0, below: float = 1.0) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = [f"{side} {end:g}" for side, end in (("above", above), ("below", below)) if math.isfinite(end)]
        wanted = f"a number {' and '.join(limits)}" if limits else "a finite number"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} must be one of {listing(choices, most=20)}, not {value!r}.")


def reason(error: BaseException) -> str:
    """Another library's error, for a message. Some have no text."""
    return str(error).strip().rstrip(".") or type(error).__name__


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values for a message."""
    items = [repr(v.item() if hasattr(v, "item") else v) for v in values]
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
