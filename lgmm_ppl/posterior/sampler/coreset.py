"""A few weighted centres whose log-likelihood stands in for that of thousands.

Centres are alike enough that their log-likelihoods, as functions of the parameters, span few dimensions. So a sum over
all of them can be matched, wherever the posterior lies, by a weighted sum over a few hundred. NUTS moves on those. Each
draw's centre effects are then recovered for every centre, and the match is checked against the true density.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import nnls

from lgmm_ppl.posterior.sampler.target import Target
from lgmm_ppl.support.compilation import padded

SIZE = 256  # a choice, as is the number of draws that it is matched at
LEAST_CENTERS = 4 * SIZE  # with fewer, choosing would cost more than it saves
TRAINING_DRAWS = 384


class Coreset(NamedTuple):
    centers: np.ndarray
    weights: np.ndarray


def choose(logliks: np.ndarray) -> Coreset:
    """From the centres' log-likelihoods at plausible positions (positions, centres). Constants do not matter."""
    centred = logliks - logliks.mean(axis=0)
    eigenvalues, axes = np.linalg.eigh(centred @ centred.T)
    kept = (eigenvalues > 1e-13 * eigenvalues[-1]) & (np.arange(len(eigenvalues))[::-1] < SIZE)
    patterns = (axes[:, kept] / np.sqrt(eigenvalues[kept])).T @ centred
    weights = nnls(patterns, patterns.sum(axis=1), maxiter=30 * SIZE)[0]  # no more are positive than there are patterns
    return Coreset(np.flatnonzero(weights), weights[weights > 0])


def reduced(target: Target, coreset: Coreset) -> Target:
    centers, weights = padded(coreset.centers, SIZE), np.pad(coreset.weights, (0, SIZE - len(coreset.weights)))
    expansion = jax.tree.map(lambda part: np.ascontiguousarray(part[..., centers]), target.expansion)
    return target._replace(
        expansion=expansion, hessian=expansion.hessians @ weights, log_scales=target.log_scales[centers], counts=weights
    )
