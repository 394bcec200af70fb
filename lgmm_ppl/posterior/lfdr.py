"""The local false discovery rate, and which components are its null, for one mixture or for each draw of one."""

from collections.abc import Collection

import numpy as np

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.result import Fit

Null = int | Collection[int] | None  # component numbers, from 1 by rising mean; None is the fit's heaviest


def null_components(fit: Fit, null: Null) -> list[int]:
    numbers = fit.mixture.index.tolist()
    if null is None:
        return [int(fit.mixture["weight"].idxmax())]
    chosen = list(null) if isinstance(null, Collection) else [null]
    if not chosen or not set(chosen) <= set(numbers) or len(set(chosen)) == len(numbers) > 1:
        raise InputError(f"null must name some, but not all, of the components 1 to {len(numbers)}, not {null!r}.")
    return sorted(set(map(int, chosen)))


def null_mask(fit: Fit, memberships: np.ndarray, null: Null) -> np.ndarray:
    """From the memberships of draws (..., centres, components) to a mask of their null components (..., components).

    The default reference is chosen once, from the fit. Each draw's is the component that holds most of its
    members: the heaviest of each draw would change sides whenever two weigh about the same.
    """
    chosen, numbers = null_components(fit, null), fit.mixture.index.to_numpy()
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


def plugin_lfdr(fit: Fit, null: Null) -> np.ndarray:
    """At the point estimate: (centres,)."""
    memberships = fit.centers.filter(regex=r"^p_\d+$").to_numpy()
    return local_fdr(memberships, fit.mixture.index.isin(null_components(fit, null)))
