"""The paper's section 5: which components are the null, the local false discovery rate, and the step-up rule.

Each works for one mixture, or for every draw of one. `lgmm.screen` puts them together.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, Note, check_between, listing
from lgmm_ppl.fitting.tables import Tables, memberships_in
from lgmm_ppl.fitting.view import Null

CLOSE_CALL = "close call"  # a kind of note
_TIE = 1e-10  # closer values count as equal; a choice
# These are choices.
_BATCHES = 20
_RESAMPLES = 200
_FLIPS = 0.025  # the share of other runs in which a flag must differ to be a close call


def null_components(fit: Tables, null: Null) -> list[int]:
    if null is None:
        return [int(fit.mixture["weight"].idxmax())]
    return checked_null(null, fit.components)


def checked_null(null: int | Collection[int], components: int) -> list[int]:
    numbers = range(1, components + 1)
    chosen = list(null) if isinstance(null, Collection) else [null]
    if not chosen or not set(chosen) <= set(numbers) or len(set(chosen)) == len(numbers) > 1:
        raise InputError(f"null must name some, but not all, of the components 1 to {len(numbers)}, not {null!r}.")
    return sorted(set(map(int, chosen)))


def null_mask(fit: Tables, memberships: np.ndarray, null: Null) -> np.ndarray:
    """From the memberships of draws (..., centres, components) to a mask of their null components (..., components).

    The default reference is chosen once, from the fit. Each draw's is the component that holds most of its
    members: the heaviest of each draw would change sides whenever two weigh about the same.
    """
    chosen = null_components(fit, null)
    numbers = fit.mixture.index.to_numpy()
    if null is not None:
        return np.broadcast_to(np.isin(numbers, chosen), memberships[..., 0, :].shape)
    shared = plugin_lfdr(fit, None).astype(memberships.dtype) @ memberships
    return numbers == shared.argmax(axis=-1)[..., None] + 1


def local_fdr(memberships: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The local false discovery rate (section 5): lFDR_i = sum over the null components c of P(i is in c | Y_i).

    From memberships (..., centres, components) and a mask (..., components) to (..., centres).
    """
    lfdr = (memberships @ mask[..., None].astype(memberships.dtype))[..., 0]
    return np.minimum(lfdr, 1, out=lfdr)


def plugin_lfdr(fit: Tables, null: Null) -> np.ndarray:
    """At the point estimate: (centres,)."""
    memberships = memberships_in(fit)
    return local_fdr(memberships, fit.mixture.index.isin(null_components(fit, null)))


def step_up(errors: np.ndarray, fdr: float) -> np.ndarray:
    """The step-up rule (section 5): flag the k smallest, for the largest k with (lFDR_(1) + ... + lFDR_(k)) / k <= fdr.

    Equal centres are never split, and a centre whose error is NaN is left out.
    """
    check_between("fdr", fdr)
    ranked = np.sort(errors[~np.isnan(errors)])
    k = np.arange(1, len(ranked) + 1)
    is_within_rate = np.cumsum(ranked) <= fdr * k + _TIE
    is_last_of_equals = np.diff(ranked, append=np.inf) > _TIE
    thresholds = ranked[is_within_rate & is_last_of_equals]
    return errors <= thresholds.max(initial=-np.inf)


def close_calls(errors: np.ndarray, by_draw: np.ndarray, fdr: float) -> np.ndarray:
    """The centres whose flag another seed could well change. `errors` are the means of `by_draw` (draws, centres).

    Batches of draws are resampled whole, because all the centres' errors rise and fall together with the mixture.
    """
    if len(by_draw) < _BATCHES or np.isnan(errors).all():
        return np.zeros(len(errors), bool)
    batches = np.array([part.mean(axis=0, dtype=float) for part in np.array_split(by_draw, _BATCHES)])
    count = len(batches)
    flagged = step_up(errors, fdr)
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
