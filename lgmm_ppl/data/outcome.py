"""The outcome: which label is the event, and which values a kind of outcome allows."""

from typing import Literal

import numpy as np
import pandas as pd

from lgmm_ppl.data.table import Table
from lgmm_ppl.data.values import as_levels, as_text, read_numbers
from lgmm_ppl.errors import InputError, listing

Kind = Literal["binary", "count", "positive", "real", "any"]

# (non-event, event) pairs that nobody would read the other way round
_OBVIOUS = [("0", "1"), ("-1", "1"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")]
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
            "Correct the stray ones, choose another family, or give counts as cbind(events, non_events)."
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


def check_values(values: np.ndarray, name: str, kind: Kind, rows: np.ndarray) -> None:
    if kind == "count":
        bad, rule = (values < 0) | (values != np.round(values)), "whole numbers, zero or more"
    elif kind == "positive":
        bad, rule = values <= 0, "above zero"
    else:
        return
    if bad.any():
        raise InputError(
            f"The values of {name!r} must be {rule} for this family, but {bad.sum():,} are not: "
            f"{listing(np.unique(values[bad]))} (first in data row {rows[bad][0] + 1})."
        )
