"""The step-up rule, and words for a flag's direction."""

import numpy as np

from lgmm_ppl.errors import check_between, check_choice
from lgmm_ppl.fitting.result import Fit, model_of

_WORDS = {None: ("lower", "higher"), "worse": ("better", "worse"), "better": ("worse", "better")}
_TIE = 1e-10  # closer values count as equal; a choice


def step_up(errors: np.ndarray, fdr: float) -> np.ndarray:
    """The step-up rule (section 5): flag the k smallest, for the largest k with (lFDR_(1) + ... + lFDR_(k)) / k <= fdr.

    Equal centres are never split, and a centre whose error is NaN is left out.
    """
    check_between("fdr", fdr)
    ranked = np.sort(errors[~np.isnan(errors)])
    allowed = (np.cumsum(ranked) <= fdr * np.arange(1, len(ranked) + 1) + _TIE) & (
        np.diff(ranked, append=np.inf) > _TIE
    )
    return errors <= ranked[allowed][-1] if allowed.any() else np.zeros(len(errors), bool)


def direction_words(higher_is: str | None) -> tuple[str, str]:
    """For a lower and for a higher outcome."""
    check_choice("higher_is", higher_is, _WORDS)
    return _WORDS[higher_is]


def directions(fit: Fit, flagged: np.ndarray, is_higher: np.ndarray, higher_is: str | None) -> np.ndarray:
    """`is_higher` is of gamma, and the words are of the outcome."""
    lower, higher = direction_words(higher_is)[:: -1 if model_of(fit).mean_falls else 1]
    return np.where(flagged, np.where(is_higher, higher, lower), "")
