"""Scores and the Hessian of the marginal likelihood, as posterior moments (Louis' identity)."""

import numpy as np

from lgmm_ppl.density.integral import Integral
from lgmm_ppl.density.mixing import Mixing

_CELLS_AT_ONCE = 500_000


def theta_scores(integral: Integral) -> np.ndarray:
    """(centres, theta)"""
    weights = np.split(integral.masses @ integral.interpolator.T, len(integral.curves.panels), axis=1)
    panels = zip(integral.curves.panels, weights, strict=True)
    return np.sum([np.einsum("ipk,ik->ip", panel.slopes, part) for panel, part in panels], axis=0)


def center_scores(integral: Integral) -> np.ndarray:
    """The gradient of each centre's log-likelihood: (centres, position)."""
    scores = np.zeros((len(integral.masses), len(integral.position)))
    scores[:, : integral.coordinates.theta_size] = theta_scores(integral)
    scores[:, integral.coordinates.mixing] += integral.masses @ integral.mixing.slopes
    return scores


def gradient(integral: Integral) -> np.ndarray:
    """Of the penalized objective."""
    return center_scores(integral).sum(axis=0) + integral.mixing.prior_slope


def mixing_hessian(mixing: Mixing, counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`counts` (nodes,) sums the posteriors over centres; `scores` is (centres, mixing)."""
    return mixing.curvature(counts) - scores.T @ scores


def row_curvature(integral: Integral, by_center: bool = False) -> np.ndarray:
    """The posterior mean of the rows' Hessian in theta. Costs a pass over the rows."""
    return integral.curves.curvature(integral.masses @ integral.interpolator.T, by_center)


def hessian(integral: Integral) -> np.ndarray:
    """Of the penalized objective."""
    masses, mixing, at = integral.masses, integral.mixing, integral.coordinates.mixing
    size = integral.coordinates.theta_size
    total = mixing.prior_bend.copy()
    total[np.ix_(at, at)] += mixing_hessian(mixing, masses.sum(axis=0), masses @ mixing.slopes)
    if size == 0:
        return total
    total[:size, :size] += row_curvature(integral)
    cross = np.zeros((size, masses.shape[1]))
    step = max(1, _CELLS_AT_ONCE // cross.size)
    for start in range(0, len(masses), step):
        centers = slice(start, start + step)
        tabulated, part = integral.curves.slopes(centers), masses[centers]
        slopes = (tabulated.reshape(-1, tabulated.shape[2]) @ integral.interpolator).reshape(len(part), size, -1)
        slopes -= slopes @ part[:, :, None]
        weighted = slopes * part[:, None]
        total[:size, :size] += (weighted @ slopes.transpose(0, 2, 1)).sum(axis=0)
        cross += weighted.sum(axis=0)
    total[:size, at] += cross @ mixing.slopes
    total[at, :size] += (cross @ mixing.slopes).T
    return total
