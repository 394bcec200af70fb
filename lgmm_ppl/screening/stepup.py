"""The step-up rule, and words for a flag's direction."""

import numpy as np
import pandas as pd

from lgmm_ppl.errors import Note, check_between, check_choice, listing
from lgmm_ppl.fitting.result import Fit, model_of

_WORDS = {None: ("lower", "higher"), "worse": ("better", "worse"), "better": ("worse", "better")}
CLOSE_CALL = "close call"  # a kind of note
_TIE = 1e-10  # closer values count as equal; a choice
# These are choices.
_BATCHES, _RESAMPLES = 20, 200
_FLIPS = 0.025  # the share of other runs in which a flag must differ to be a close call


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


def close_calls(errors: np.ndarray, by_draw: np.ndarray, fdr: float) -> np.ndarray:
    """The centres whose flag another seed could well change. `errors` are the means of `by_draw` (draws, centres).

    Batches of draws are resampled whole, because all the centres' errors rise and fall together with the mixture.
    """
    if len(by_draw) < _BATCHES or np.isnan(errors).all():
        return np.zeros(len(errors), bool)
    batches = np.array([part.mean(axis=0, dtype=float) for part in np.array_split(by_draw, _BATCHES)])
    count, flagged = len(batches), step_up(errors, fdr)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES) / count
    # Another run differs from this one by its own error and by this run's.
    others = errors + np.sqrt(2) * (weights @ batches - batches.mean(axis=0))
    return np.mean([step_up(other.clip(0), fdr) != flagged for other in others], axis=0) > _FLIPS


def close_call_note(labels: pd.Index, is_close: np.ndarray, flagged: np.ndarray, rule: str) -> list[str]:
    sides = {"flagged": is_close & flagged, "not flagged": is_close & ~flagged}
    named = "; ".join(f"{listing(labels[which])} ({side})" for side, which in sides.items() if which.any())
    note = (
        f"These centres are within Monte Carlo error of the threshold for {rule}, so another seed could change their "
        f"flags: {named}. More draws would settle some of them."
    )
    return [Note(note, CLOSE_CALL)] if named else []


def direction_words(higher_is: str | None) -> tuple[str, str]:
    """For a lower and for a higher outcome."""
    check_choice("higher_is", higher_is, _WORDS)
    return _WORDS[higher_is]


def directions(fit: Fit, flagged: np.ndarray, is_higher: np.ndarray, higher_is: str | None) -> np.ndarray:
    """`is_higher` is of gamma, and the words are of the outcome."""
    lower, higher = direction_words(higher_is)[:: -1 if model_of(fit).mean_falls else 1]
    return np.where(flagged, np.where(is_higher, higher, lower), "")
