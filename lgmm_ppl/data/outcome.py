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
_EVENTS_PER_INTERVAL, _MOST_INTERVALS, _MOST_CUTS = 20, 4, 30
_HALVES = (
    " They are halves, as when two centres share a patient. Round each count in the formula, as in round(y) or "
    "cbind(round(y), round(n - y)). Do not double them, which would make every result look more precise than it is."
)
_SAME = {"true": "1", "false": "0"}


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
        raise InputError(
            f"The outcome {name!r} must have two values but has {len(spelling):,}: "
            f"{listing(sorted(spelling.values()))}. "
            "Correct the stray ones, or choose another family (--family), such as poisson for counts or gaussian for "
            "measurements. Give events out of a total as cbind(events, non_events)."
        )
    if len(spelling) < 2:
        raise InputError(f"The outcome {name!r} never varies: it is always {listing(spelling.values())}.")
    if event is None:
        chosen = next((pair[1] for pair in _OBVIOUS if set(pair) == set(keys)), None)
    else:
        wanted = as_text(event).casefold()
        chosen = next((key for key in keys if _SAME.get(key, key) == _SAME.get(wanted, wanted)), None)
    if chosen is None:
        problem = "Say which is the event" if event is None else f"{event!r} is not one of them. Name the event"
        raise InputError(
            f"The outcome {name!r} has the values {listing(sorted(spelling.values()))}. {problem} "
            "with event= (--event on the command line)."
        )
    return (np.array(keys) == chosen).astype(float)[codes], spelling[chosen]


def checked_values(values: np.ndarray, name: str, kind: Kind, rows: np.ndarray) -> np.ndarray:
    """Counts that were rebuilt from proportions are whole within rounding, and are made exactly so."""
    if kind == "count":
        whole = np.round(values) + 0
        bad, rule = (whole < 0) | (np.abs(values - whole) > 1e-7 + 1e-13 * whole), "whole numbers, zero or more"
    elif kind == "positive":
        bad, rule = values <= 0, "above zero"
    elif kind == "survival":
        bad, rule = values < 0, "times that are not negative"
    else:
        return values
    if bad.any():
        are_halves = kind == "count" and (values[bad] > 0).all() and (values[bad] % 1 == 0.5).all()
        raise InputError(
            f"The values of {name!r} must be {rule} for this family, but {bad.sum():,} are not: "
            f"{listing(np.unique(values[bad]))} (first in data row {rows[bad][0] + 1}).{_HALVES if are_halves else ''}"
        )
    return whole if kind == "count" else values


def code_status(labels: pd.Series, name: str, event: object) -> tuple[np.ndarray, str]:
    """As in R's Surv: 1 or true is the event, except that with 1 and 2 it is 2."""
    distinct = {as_text(label).casefold() for label in labels.unique()}
    if len(distinct) == 1:
        events = {"2", *(pair[1] for pair in _OBVIOUS)} if event is None else {as_text(event).casefold()}
        if {_SAME.get(key, key) for key in distinct} <= {_SAME.get(key, key) for key in events}:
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
    return code_binary(labels, name, "2" if event is None and distinct == {"1", "2"} else event)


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
    if len(stated) > _MOST_CUTS or not (np.isfinite(stated).all() and (np.diff(stated, prepend=0) > 0).all()):
        raise InputError(f"cuts must be at most {_MOST_CUTS} rising times above 0, such as [12, 24], not {cuts!r}.")
    if (counts := np.bincount(np.searchsorted(stated, events), minlength=len(stated) + 1)).min() == 0:
        start, end = np.array([0, *stated, np.inf])[counts.argmin() :][:2]
        raise InputError(f"No event falls between the times {start:g} and {end:g}, so its hazard is 0. Remove a cut.")
    return tuple(stated.tolist())
