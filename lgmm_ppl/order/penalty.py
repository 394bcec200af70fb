"""a_n for the restricted fits: Kasahara and Shimotsu's empirical formulas, with the paper's authors' constants."""

import itertools

import numpy as np
from scipy.special import expit, logit

from lgmm_ppl.likelihood.integral import Integral

# components -> (factor, constant, weight of the overlaps' logits, weight of 1/n)
_FORMULAS = {2: (1.8, -1.642, -0.434, -101.80), 3: (1.5, -1.678, -0.232, -175.50)}
# From the same software
_FOR_ONE = 0.25
_FOR_MORE = 1.0


def penalty_strength(null: Integral) -> float:
    """The strength a_n of `model/penalty.py` when splitting this fit. It grows as the components overlap less.

    a_n = factor * expit(constant + by_overlap * sum_c logit(overlap of c and c + 1) + by_size / n)
    """
    count = null.parameterization.components
    if count == 1:
        return _FOR_ONE
    if count not in _FORMULAS:
        return _FOR_MORE
    factor, constant, by_overlap, by_size = _FORMULAS[count]
    neighbours = itertools.pairwise(np.argsort(null.mixture.means))
    overlaps = [(_outweighed(null, j, k) + _outweighed(null, k, j)) / 2 for j, k in neighbours]
    logits = logit(np.clip(overlaps, 1e-16, 0.5))
    n = null.curves.likelihood.n_centers
    return float(factor * expit(constant + by_overlap * logits.sum() + by_size / n))


def _outweighed(null: Integral, j: int, k: int) -> float:
    """The chance that a draw from component j has a higher weighted density under k."""
    nodes = null.mixture.means[j] + null.mixture.sds[j] * np.linspace(-9, 9, 1024)
    logs = null.parameterization.evaluate(null.position, null.hyper, nodes).component_logs
    masses = np.exp(logs[j] - logs[j].max())
    lead = logs[k] - logs[j]
    # The share of each node's cell on k's side of the crossing
    beyond = np.clip(0.5 + lead / (np.abs(np.gradient(lead)) + 1e-300), 0, 1)
    return float(masses @ beyond / masses.sum())
