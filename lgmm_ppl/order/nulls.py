"""The statistic's asymptotic null distribution: Appendix A of the paper."""

import math

import numpy as np
from scipy.special import eval_hermitenorm

from lgmm_ppl.likelihood.derivatives import center_scores
from lgmm_ppl.likelihood.integral import Integral

_DRAWS = 100_000  # a choice; a p-value of 0.05 then has a Monte Carlo error of 0.0007


def hermite_scores(null: Integral) -> np.ndarray:
    """The scores in lambda for splitting each component (section 4.2): (centres, components, 2), for k = 3 and 4.

    s_ic = E(1{i is in c} H_k((gamma_i - mu_c) / sigma_c) / (k! sigma_c^k) | Y_i), where H_k is Hermite's polynomial
    """
    _, means, sds = null.mixture
    z = (null.grid.nodes - means[:, None]) / sds[:, None]
    polynomials = [eval_hermitenorm(k, z) / (math.factorial(k) * sds[:, None] ** k) for k in (3, 4)]
    return np.stack([null.masses @ (null.responsibilities * polynomial).T for polynomial in polynomials], axis=2)


def score_count(null: Integral) -> int:
    """The number of scores behind the null: the parameters', and two lambdas' for each component."""
    return len(null.position) + 2 * null.parameterization.components


def null_draws(null: Integral, seed: int) -> np.ndarray:
    """Draws of the largest of the components' correlated chi-square(2) variables (section 4.2 and Appendix A).

    max_c S_c' I_c^-1 S_c, where S ~ Normal(0, I) and I = I_ll - I_le I_ee^-1 I_el is the information in the lambdas
    (l) that the other parameters (e) leave. Here that is the covariance of the residuals of a regression of scores.
    """
    rng = np.random.default_rng(seed)
    count = null.parameterization.components
    if count == 1:
        return rng.chisquare(2, _DRAWS)
    order = np.argsort(null.mixture.means)
    in_lambdas = hermite_scores(null)[:, order].reshape(-1, 2 * count)
    nuisance = center_scores(null)
    nuisance = nuisance / (np.linalg.norm(nuisance, axis=0) + 1e-300)
    coefficients, *_ = np.linalg.lstsq(nuisance, in_lambdas, rcond=1e-10)
    residuals = in_lambdas - nuisance @ coefficients

    # Orthonormal within each pair, so that a pair's quadratic form is a sum of squares
    pairs = np.hstack([np.linalg.qr(pair).Q for pair in np.split(residuals, count, axis=1)])
    eigenvalues, axes = np.linalg.eigh(pairs.T @ pairs)
    root = (axes * np.sqrt(np.maximum(eigenvalues, 0))) @ axes.T
    normals = rng.standard_normal((_DRAWS, 2 * count)) @ root
    chi_squares = (normals**2).reshape(_DRAWS, count, 2).sum(axis=2)
    return chi_squares.max(axis=1)


def asymptotic_p_value(statistic: float, draws: np.ndarray, components: int) -> float:
    """Between one chi-square(2) tail and Bonferroni's bound, which take over where simulation runs out."""
    tail = math.exp(-statistic / 2)
    bonferroni = min(1, components * tail)
    simulated = (1 + (draws >= statistic).sum()) / (1 + len(draws))
    return float(np.clip(simulated, tail, bonferroni))
