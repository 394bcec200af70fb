"""Words for the direction of a flag or a grade."""

import numpy as np

from lgmm_ppl.errors import check_choice
from lgmm_ppl.fitting.view import View

_WORDS = {None: ("lower", "higher"), "worse": ("better", "worse"), "better": ("worse", "better")}


def direction_words(higher_is: str | None) -> tuple[str, str]:
    """For a lower and for a higher outcome."""
    check_choice("higher_is", higher_is, _WORDS)
    return _WORDS[higher_is]


def directions(view: View, flagged: np.ndarray, is_higher: np.ndarray, higher_is: str | None) -> np.ndarray:
    """`is_higher` is of gamma, and the words are of the outcome."""
    lower, higher = direction_words(higher_is)[:: -1 if view.model.mean_falls else 1]
    return np.where(flagged, np.where(is_higher, higher, lower), "")
