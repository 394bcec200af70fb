"""Grades: whether a centre is clearly above or below the typical one. They are no test of standing apart."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.screening.source import Source
from lgmm_ppl.screening.stepup import direction_words, directions
from lgmm_ppl.screening.totals import is_compared

UNCLEAR = "unclear"


def grades(fit: Fit, lower: np.ndarray, upper: np.ndarray, higher_is: str | None) -> np.ndarray:
    """From the 95% intervals of the effects. A centre that cannot be compared has the empty grade."""
    # An interval of no width comes from an sd estimated as 0, and makes nothing clear.
    is_clear = ((lower > 0) | (upper < 0)) & (upper > lower)
    words = np.where(is_clear, directions(fit, is_clear, lower > 0, higher_is), UNCLEAR)
    return np.where(is_compared(fit), words, "")


def expected_wrong(source: Source, graded: np.ndarray, higher_is: str | None) -> float:
    """How many of the clear grades are expected to be on the wrong side of the typical centre."""
    is_clear = np.isin(graded, direction_words(higher_is))
    return (
        float(np.minimum(*(side.mean(axis=0) for side in source.beyond(0.0)))[is_clear].sum())
        if is_clear.any()
        else 0.0
    )


def against_target(ratios: pd.DataFrame, target: float, higher_is: str | None) -> np.ndarray:
    """From the 95% interval of `direct_rate`."""
    sides = [ratios["direct_rate"].isna(), ratios["direct_rate_upper"] < target, ratios["direct_rate_lower"] > target]
    return np.select(sides, ["", *direction_words(higher_is)], UNCLEAR)
