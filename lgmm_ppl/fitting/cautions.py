"""What a user should know about an estimate before relying on it."""

import numpy as np

from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate


def cautions(estimate: Estimate) -> list[str]:
    notes, (weights, _, sds) = [], estimate.integral.mixture
    if not estimate.solution.converged:
        notes.append(
            "The fit did not converge, so do not rely on it. Try more starts, fewer components or proper priors."
        )
    if estimate.gaussian.no_variation:
        consequence = "every centre has the same gamma" if estimate.is_pooled else "the components mean little"
        notes.append(f"There is no detectable variation between centres: the one-component sd is 0, and {consequence}.")
    elif sds.max() > 5 * estimate.gaussian.sd:
        notes.append(
            "One component is far wider than the centres' overall spread. "
            "It holds centres whose outcomes never vary, and "
            "the data hardly fix its mean and sd. A larger penalty or a prior on sds gives a more readable fit."
        )
    elif (far := _unfixed_means(estimate)).size:
        notes.append(
            f"The mean of component {listing(far + 1)} is not fixed by the data, because its centres have no events or "
            "only events. Their gammas and smoothed ratios are then arbitrary, and their intervals too short. Use the "
            "posterior, or a prior on means."
        )
    if estimate.components > 1 and weights.min() * estimate.likelihood.n_centers < 0.5:
        notes.append("One component holds less than half a centre: fewer components fit as well.")
    if not estimate.likelihood.traced.structure.additive:
        notes.append(
            "The model does not add gamma to X @ beta, so gamma and the means are given at the average covariates."
        )
    return notes


def _unfixed_means(estimate: Estimate) -> np.ndarray:
    """The components, by rising mean, that hold centres but lie where all their likelihoods are level."""
    at = estimate.integral
    if estimate.components == 1:
        return np.zeros(0, int)
    curvatures = at.curves.values @ at.curves.interpolator(at.grid.nodes, 2)
    information = -at.responsibilities @ (at.masses * curvatures).sum(axis=0)
    is_unfixed = (np.abs(information) * estimate.gaussian.sd**2 < 0.01) & (at.memberships.max(axis=0) > 0.5)
    return np.flatnonzero(is_unfixed[np.argsort(at.mixture.means)])
