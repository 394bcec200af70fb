"""Gamma's mixture, and its density at the nodes of a quadrature rule."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lgmm_ppl.errors import InputError
from lgmm_ppl.support.limits import MAX_COMPONENTS


class Mixture(NamedTuple):
    """The parameters of gamma's distribution, or a batch of them."""

    weights: np.ndarray  # pi: (..., components), as are the others
    means: np.ndarray  # mu
    sds: np.ndarray  # sigma

    @classmethod
    def concatenated(cls, mixtures: Iterable["Mixture"]) -> "Mixture":
        """Several batches as one, or the components of several mixtures side by side."""
        weights, means, sds = zip(*mixtures, strict=True)
        return cls(np.concatenate(weights), np.concatenate(means), np.concatenate(sds))

    def select(self, which: np.ndarray | np.integer | int | None) -> "Mixture":
        """Some of the mixtures of a batch, or some of the components of one mixture."""
        return Mixture(*(part[which] for part in self))

    def by_mean(self) -> "Mixture":
        return self.select(np.argsort(self.means))


@dataclass(frozen=True)
class MixtureDensity:
    """g(gamma) = sum_c pi_c f_c(gamma), with the priors and the penalty, at one position.

    Derivatives of log g are in the mixture's own coordinates. Those of the prior are in the whole position.
    """

    mixture: Mixture
    component_logs: np.ndarray  # log(pi_c f_c): (components, nodes)
    log_density: np.ndarray  # log g: (nodes,)
    grads: np.ndarray  # (nodes, coordinates)
    hessians: np.ndarray  # (nodes, coordinates, coordinates)
    prior: float  # the log priors plus the penalty
    prior_grad: np.ndarray
    prior_hessian: np.ndarray


def checked_mixture(*parts: ArrayLike) -> Mixture:
    """From a user's weights, means and sds, with the components by rising mean."""
    weights, means, sds = (np.atleast_1d(np.asarray(part, float)) for part in parts)
    if not weights.shape == means.shape == sds.shape == (weights.size,) or weights.size > MAX_COMPONENTS:
        raise InputError(f"weights, means and sds must be lists of one length, at most {MAX_COMPONENTS}.")
    are_weights_valid = (weights >= 0).all() and abs(weights.sum() - 1) < 1e-6
    are_components_valid = np.isfinite(means + sds).all() and (sds >= 0).all()
    if not (are_weights_valid and are_components_valid):
        raise InputError(
            "weights must be at least 0 and sum to 1; means must be finite, and sds finite and at least 0."
        )
    order = np.argsort(means)
    return Mixture(weights[order] / weights.sum(), means[order], sds[order])
