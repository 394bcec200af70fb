"""A few weighted centres whose log-likelihood stands in for that of thousands.

Centres are alike enough that their log-likelihoods, as functions of the parameters, span few dimensions. So a sum over
all of them can be matched, wherever the posterior lies, by a weighted sum over a few hundred. NUTS moves on those. Each
draw's centre effects are then recovered for every centre, and the match is checked against the true density.

Many coefficients would add hundreds of dimensions, one for each product of two. So the part of the log-likelihood that
is quadratic in beta is summed over all the centres, and the coreset has to match only the rest.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import nnls

from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.posterior.sampler.expansion import quadratics
from lgmm_ppl.posterior.sampler.target import Target
from lgmm_ppl.support.compilation import padded, rounded_up

# All are choices.
SIZE = 256  # the most centres in a coreset
_MANY_PARAMETERS = 25  # with more, that is doubled
LEAST_CENTERS = 4 * SIZE  # with fewer, choosing would cost more than it saves


class Coreset(NamedTuple):
    """The chosen centres, and how many each stands for."""

    centers: np.ndarray
    weights: np.ndarray
    missing: np.ndarray  # (beta, beta): the Hessian of all the centres, less that of these

    def total(self, logliks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Its estimate of the sum of `logliks` (positions, centres), at positions that many steps from the mode."""
        missed = quadratics(steps, self.missing[..., None])[:, 0]
        return logliks[:, self.centers] @ self.weights + missed


def size(mode: Mode) -> int:
    return SIZE * (2 if len(mode.root) > _MANY_PARAMETERS else 1)


def choose(mode: Mode, positions: np.ndarray, logliks: np.ndarray) -> Coreset:
    """From the centres' log-likelihoods at plausible positions (positions, centres). Constants do not matter."""
    steps = positions - mode.integral.position
    rest = logliks - quadratics(steps, np.moveaxis(mode.beta_hessians, 0, -1))
    centred = rest - rest.mean(axis=0)

    # The leading principal components: (patterns, centres)
    eigenvalues, axes = np.linalg.eigh(centred @ centred.T)
    rank = np.arange(len(eigenvalues))[::-1]  # 0 for the largest
    kept = (eigenvalues > 1e-13 * eigenvalues[-1]) & (rank < size(mode))
    patterns = (axes[:, kept] / np.sqrt(eigenvalues[kept])).T @ centred

    # Non-negative weights that match each pattern's total. No more of them are positive than there are patterns.
    weights, _ = nnls(patterns, patterns.sum(axis=1), maxiter=30 * size(mode))
    return Coreset(
        centers=np.flatnonzero(weights),
        weights=weights[weights > 0],
        missing=np.tensordot(1 - weights, mode.beta_hessians, 1),
    )


def reduced(target: Target, coreset: Coreset) -> Target:
    """The target on the coreset's centres alone."""
    count = rounded_up(len(coreset.centers), SIZE)
    centers = padded(coreset.centers, count)
    weights = np.pad(coreset.weights, (0, count - len(coreset.weights)))
    expansion = jax.tree.map(lambda part: np.ascontiguousarray(part[..., centers]), target.expansion)
    hessian = expansion.hessians @ weights
    beta = slice(len(coreset.missing))
    hessian[beta, beta] += coreset.missing
    units = None if target.units is None else target.units.of_centers(coreset.centers, count)
    return target._replace(
        units=units, expansion=expansion, hessian=hessian, log_scales=target.log_scales[centers], counts=weights
    )
