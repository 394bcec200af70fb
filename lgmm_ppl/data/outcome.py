"""The outcome: which label is the event, and which values a kind of outcome allows."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from lgmm_ppl.data.table import Table
from lgmm_ppl.data.values import as_levels, as_text, read_numbers
from lgmm_ppl.errors import InputError, listing

Kind = Literal["binary", "count", "positive", "real", "survival", "any"]

# (non-event, event) pairs that nobody would read the other way round
_OBVIOUS = [("0", "1"), ("-1", "1"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")]
_EVENTS_PER_INTERVAL = 20  # of the baseline hazard, when no cuts are stated
_MOST_INTERVALS = 4
_MOST_CUTS = 30
_LARGEST_SMALL_COUNT = 20  # a choice
_HALVES = (
    " They are halves, as when two centres share a patient. Round each count in the formula, as in round(y) or "
    "cbind(round(y), round(n - y)). Do not double them, which would make every result look more precise than it is."
)
_SAME = {"true": "1", "false": "0"}


def _meaning(key: str) -> str:
    """A label in lower case, with true as 1 and false as 0."""
    return _SAME.get(key, key)


def binary_labels(column: pd.Series, table: Table) -> pd.Series:
    """The outcome as text, where 1, 1.0 and +1 are one label and missing cells are NaN."""
    if column.dtype.kind in "biuf":
        return as_levels(column)
    numbers, strays = read_numbers(column, table)
    levels = as_levels(column)
    if strays.any() or any(level.casefold() in _SAME for level in levels.cat.categories):
        return levels
    return as_levels(numbers)


def code_binary(labels: pd.Series, name: str, event: object) -> tuple[np.ndarray, str]:
    """1 for the event and 0 otherwise, and the event's label."""
    codes, distinct = pd.factorize(labels)
    keys = [as_text(label).casefold() for label in distinct]
    spelling = dict(zip(keys, map(as_text, distinct), strict=True))
    if len(spelling) > 2:
        _refuse_shares(list(spelling), name)
        raise InputError(
            f"The outcome {name!r} must have two values but has {len(spelling):,}: "
            f"{listing(sorted(spelling.values()))}. "
            "Correct the stray ones, or choose another family (--family), such as poisson for counts or gaussian for "
            "measurements. Give events out of a total as cbind(events, non_events)."
        )
    if len(spelling) < 2:
        raise InputError(f"The outcome {name!r} never varies: it is always {listing(spelling.values())}.")
    if event is None:
        chosen = next((yes for no, yes in _OBVIOUS if {no, yes} == set(keys)), None)
    else:
        wanted = as_text(event).casefold()
        chosen = next((key for key in keys if _meaning(key) == _meaning(wanted)), None)
    if chosen is None:
        problem = "Say which is the event" if event is None else f"{event!r} is not one of them. Name the event"
        raise InputError(
            f"The outcome {name!r} has the values {listing(sorted(spelling.values()))}. {problem} "
            "with event= (--event on the command line)."
        )
    is_event = np.array(keys) == chosen
    return is_event.astype(float)[codes], spelling[chosen]


def _refuse_shares(labels: list[str], name: str) -> None:
    """Numbers from 0 to 100 may be the share of each row's cases that had the event. Small counts are not taken so."""
    numbers = pd.to_numeric(pd.Series(labels).str.removesuffix("%").str.strip(), errors="coerce")
    has_signs = any(label.endswith("%") for label in labels)
    are_small_counts = (numbers % 1 == 0).all() and numbers.max() <= _LARGEST_SMALL_COUNT
    if not numbers.between(0, 100).all() or (are_small_counts and not has_signs):
        return
    share = name if name.isidentifier() else f"`{name}`"
    if numbers.max() <= 1 and not has_signs:
        shares = "proportions"
        events = f"round({share} * n)"
    else:
        shares = "percentages"
        events = f"round({share} * n / 100)"
    first_step = "remove the % signs, and " if has_signs else ""
    raise InputError(
        f"The outcome {name!r} must have two values but has {len(labels):,}, from {numbers.min():g} to "
        f"{numbers.max():g}. If they are {shares}, "
        f"{first_step}rebuild the counts from the column n of each row's cases: "
        f"cbind({events}, n - {events}). Otherwise choose another family (--family), such as poisson for counts or "
        "gaussian for measurements."
    )


def checked_values(values: np.ndarray, name: str, kind: Kind, rows: np.ndarray) -> np.ndarray:
    """Counts that were rebuilt from proportions are whole within rounding, and are made exactly so."""
    if kind == "count":
        whole = np.round(values) + 0  # adding 0 turns -0.0 into 0.0
        bad = (whole < 0) | (np.abs(values - whole) > 1e-7 + 1e-13 * whole)
        rule = "whole numbers, zero or more"
    elif kind == "positive":
        bad = values <= 0
        rule = "above zero"
    elif kind == "survival":
        bad = values < 0
        rule = "times that are not negative"
    else:
        return values
    if bad.any():
        are_halves = kind == "count" and (values[bad] > 0).all() and (values[bad] % 1 == 0.5).all()
        advice = _HALVES if are_halves else ""
        raise InputError(
            f"The values of {name!r} must be {rule} for this family, but {bad.sum():,} are not: "
            f"{listing(np.unique(values[bad]))} (first in data row {rows[bad][0] + 1}).{advice}"
        )
    return whole if kind == "count" else values


def code_status(labels: pd.Series, name: str, event: object) -> tuple[np.ndarray, str]:
    """As in R's Surv: 1 or true is the event, except that with 1 and 2 it is 2."""
    distinct = {as_text(label).casefold() for label in labels.unique()}
    if len(distinct) == 1:
        obvious = {"2", *(yes for _, yes in _OBVIOUS)}
        events = obvious if event is None else {as_text(event).casefold()}
        [only] = distinct
        if _meaning(only) in map(_meaning, events):
            return np.ones(len(labels)), as_text(labels.iloc[0])
        raise InputError(
            f"The status {name!r} never varies: it is always {as_text(labels.iloc[0])!r}, so there are no events. If "
            "that is the event, and nobody is censored, name it with event= (--event on the command line)."
        )
    if len(distinct) > 2:
        raise InputError(
            f"The status {name!r} must have two values but has {listing(sorted(distinct))}. To censor all but one kind "
            "of event, compare: Surv(time, status == 2)."
        )
    if event is None and distinct == {"1", "2"}:
        event = "2"
    return code_binary(labels, name, event)


def checked_cuts(cuts: Sequence[float] | None, times: np.ndarray, is_event: np.ndarray) -> tuple[float, ...]:
    """The times at which the baseline hazard may change. An interval holds its right end."""
    events = times[is_event]
    if not times.any():
        raise InputError("Every time is 0, so there is no follow-up.")
    if cuts is None:
        count = int(np.clip(len(events) // _EVENTS_PER_INTERVAL, 1, _MOST_INTERVALS))
        found = np.unique(np.quantile(events, np.arange(1, count) / count, method="inverted_cdf"))
        return tuple(found[(found > 0) & (found < events.max())].tolist())
    stated = pd.to_numeric(pd.Series(np.ravel(cuts), dtype=object), errors="coerce").to_numpy(float)
    are_rising = np.isfinite(stated).all() and (np.diff(stated, prepend=0) > 0).all()
    if len(stated) > _MOST_CUTS or not are_rising:
        raise InputError(f"cuts must be at most {_MOST_CUTS} rising times above 0, such as [12, 24], not {cuts!r}.")
    counts = np.bincount(np.searchsorted(stated, events), minlength=len(stated) + 1)
    if counts.min() == 0:
        edges = np.array([0, *stated, np.inf])
        empty = counts.argmin()
        start = edges[empty]
        end = edges[empty + 1]
        raise InputError(f"No event falls between the times {start:g} and {end:g}, so its hazard is 0. Remove a cut.")
    return tuple(stated.tolist())
