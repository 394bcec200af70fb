"""Scores and the Hessian of the marginal likelihood, as posterior moments.

Let s and H be the gradient and the Hessian of log f(Y_i | gamma; theta) + log g(gamma). Then centre i has

gradient = E(s | Y_i)                    (Fisher's identity)
Hessian = E(H | Y_i) + Var(s | Y_i)      (Louis' identity)
"""

from collections.abc import Iterator

import numpy as np

from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import MixtureDensity

_CELLS_AT_ONCE = 500_000


def theta_scores(integral: Integral) -> np.ndarray:
    """The gradient of each centre's log-likelihood in theta: (centres, theta)."""
    return integral.curves.weighted_grads(integral.node_weights)


def center_scores(integral: Integral) -> np.ndarray:
    """The gradient of each centre's log-likelihood: (centres, position)."""
    scores = np.zeros((len(integral.masses), len(integral.position)))
    scores[:, : integral.parameterization.theta_size] = theta_scores(integral)
    scores[:, integral.parameterization.mixture_index] += integral.masses @ integral.density.grads
    return scores


def gradient(integral: Integral) -> np.ndarray:
    """Of the penalized objective."""
    return center_scores(integral).sum(axis=0) + integral.density.prior_grad


def mixture_hessian(density: MixtureDensity, counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """sum_i E(H + s s' | Y_i) - E(s | Y_i) E(s | Y_i)', where s and H are the derivatives of log g(gamma).

    `counts` (nodes,) sums the posteriors over centres, and `scores` (centres, coordinates) is E(s | Y_i).
    """
    mean_hessian = np.tensordot(counts, density.hessians, 1)
    mean_square = (density.grads.T * counts) @ density.grads
    return mean_hessian + mean_square - scores.T @ scores


def row_hessian(integral: Integral) -> np.ndarray:
    """The posterior mean of the rows' Hessian in theta. Costs a pass over the rows."""
    return integral.curves.hessian(integral.node_weights, by_center=False)


def hessian(integral: Integral, is_quick: bool = False) -> np.ndarray:
    """Of the penalized objective. A quick one serves for Newton's steps, and not for standard errors."""
    masses = integral.masses
    density = integral.density
    mixture = integral.parameterization.mixture_index
    size = integral.parameterization.theta_size
    theta = slice(size)
    total = density.prior_hessian.copy()
    total[np.ix_(mixture, mixture)] += mixture_hessian(density, masses.sum(axis=0), masses @ density.grads)
    if size == 0:
        return total

    # E(H | Y_i) in theta
    if is_quick:
        total[theta, theta] += integral.curves.quick_hessian(integral.node_weights)
    else:
        total[theta, theta] += row_hessian(integral)

    # The variance of theta's score, and its covariance with the mixture's
    by_node = np.zeros((size, masses.shape[1]))
    for deviations, weighted in _score_deviations(integral):
        total[theta, theta] += (weighted @ deviations.transpose(0, 2, 1)).sum(axis=0)
        by_node += weighted.sum(axis=0)
    covariance = by_node @ density.grads
    total[theta, mixture] += covariance
    total[mixture, theta] += covariance.T
    return total


def center_hessians(integral: Integral) -> np.ndarray:
    """Of each centre's marginal log-likelihood in theta: (centres, theta, theta)."""
    variances = [weighted @ grads.transpose(0, 2, 1) for grads, weighted in _score_deviations(integral)]
    return integral.curve_hessians + np.concatenate(variances)


def _score_deviations(integral: Integral) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For a few centres at a time, theta's scores less their posterior means, and the same times the posterior masses.

    Both are (centres, theta, nodes).
    """
    masses = integral.masses
    size = integral.parameterization.theta_size
    step = max(1, _CELLS_AT_ONCE // (size * masses.shape[1]))
    for start in range(0, len(masses), step):
        centers = slice(start, start + step)
        tabulated = integral.curves.grads(centers)
        part = masses[centers]
        on_grid = tabulated.reshape(-1, tabulated.shape[2]) @ integral.interpolator
        grads = on_grid.reshape(len(part), size, -1)
        grads -= grads @ part[:, :, None]
        yield grads, grads * part[:, None]
