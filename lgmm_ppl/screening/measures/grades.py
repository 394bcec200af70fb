"""Grades: whether a centre is clearly above or below the typical one. They are no test of standing apart."""

import numpy as np
import pandas as pd

from lgmm_ppl.fitting.view import View
from lgmm_ppl.screening.directions import direction_words, directions

UNCLEAR = "unclear"


def grades(view: View, lower: np.ndarray, upper: np.ndarray, higher_is: str | None) -> np.ndarray:
    """From the 95% intervals of the effects. A centre that cannot be compared has the empty grade."""
    # An interval of no width comes from an sd estimated as 0, and makes nothing clear.
    is_clear = ((lower > 0) | (upper < 0)) & (upper > lower)
    words = np.where(is_clear, directions(view, is_clear, lower > 0, higher_is), UNCLEAR)
    return np.where(view.is_compared, words, "")


def expected_wrong(view: View, graded: np.ndarray, higher_is: str | None) -> float:
    """How many of the clear grades are expected to be on the wrong side of the typical centre."""
    is_clear = np.isin(graded, direction_words(higher_is))
    if not is_clear.any():
        return 0.0
    below, above = view.beyond(0.0)
    chance_wrong = np.minimum(below.mean(axis=0), above.mean(axis=0))
    return float(chance_wrong[is_clear].sum())


def against_target(ratios: pd.DataFrame, target: float, higher_is: str | None) -> np.ndarray:
    """From the 95% interval of `direct_rate`."""
    lower_word, higher_word = direction_words(higher_is)
    is_missing = ratios["direct_rate"].isna()
    is_below = ratios["direct_rate_upper"] < target
    is_above = ratios["direct_rate_lower"] > target
    return np.select([is_missing, is_below, is_above], ["", lower_word, higher_word], UNCLEAR)
