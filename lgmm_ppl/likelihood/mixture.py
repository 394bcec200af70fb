"""Gamma's mixture, and its density at the nodes of a quadrature rule."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Mixture(NamedTuple):
    weights: np.ndarray  # pi: (..., components), as are the others
    means: np.ndarray  # mu
    sds: np.ndarray  # sigma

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
    prior: float
    prior_grad: np.ndarray
    prior_hessian: np.ndarray
