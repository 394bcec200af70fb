"""Which components are the null, for one mixture or for each draw of one."""

from collections.abc import Collection

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.result import Fit

Null = int | Collection[int] | None  # component numbers, from 1 by rising mean; None is the heaviest


def null_mask(weights: np.ndarray, null: Null) -> np.ndarray:
    """From weights (..., components) to a mask of the same shape."""
    numbers = np.arange(1, weights.shape[-1] + 1)
    if null is None:
        return numbers == weights.argmax(axis=-1)[..., None] + 1
    chosen = list(null) if isinstance(null, Collection) else [null]
    if not chosen or not set(chosen) <= set(numbers.tolist()) or len(set(chosen)) == len(numbers) > 1:
        raise InputError(f"null must name some, but not all, of the components 1 to {len(numbers)}, not {null!r}.")
    return np.broadcast_to(np.isin(numbers, chosen), weights.shape)


def local_fdr(memberships: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The local false discovery rate (section 5): lFDR_i = sum over the null components c of P(i is in c | Y_i).

    From memberships (..., centres, components) and a mask (..., components) to (..., centres).
    """
    return np.minimum(np.einsum("...ic,...c->...i", memberships, mask), 1)


def plugin_lfdr(fit: Fit, null: Null) -> np.ndarray:
    """At the point estimate: (centres,)."""
    memberships = fit.centers.filter(regex=r"^p_\d+$").to_numpy()
    return local_fdr(memberships, null_mask(fit.mixture["weight"].to_numpy(), null))
