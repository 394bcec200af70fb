"""The covariance of the estimate, from the information matrix."""

import numpy as np

from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model.ranges import LEAST_NOISE

# The log of an sd and the logit of a persistence run off to infinity at a boundary, where their information vanishes.
_BOUNDARY_INFORMATION = 1e-4


def on_boundary(estimate: Estimate) -> np.ndarray:
    """The entries of theta at which unit_sd or drift_sd is 0, or the persistence is 0 or 1."""
    ranges = estimate.likelihood.traced.ranges
    entries = [*(at for site, at in ranges.sds.items() if site != "dispersion"), *np.flatnonzero(ranges.is_persistence)]
    return np.array(
        [at for at in entries if abs(estimate.solution.point.full_hessian[at, at]) < _BOUNDARY_INFORMATION], int
    )


def confounded(estimate: Estimate) -> list[int]:
    """The entry of unit_sd, if the persistence is 0. Only its sums with the other variances are then identified."""
    ranges, theta = estimate.likelihood.traced.ranges, estimate.integral.curves.theta
    is_zero = ranges.persistence in on_boundary(estimate).tolist() and theta[ranges.persistence] < 0
    return [ranges.sds["unit_sd"]] if is_zero and "unit_sd" in ranges.sds else []


def held(estimate: Estimate) -> list[int]:
    """The entries of theta that have no standard error, and are taken as known for the others'."""
    return [*on_boundary(estimate), *confounded(estimate), *np.flatnonzero(estimate.solution.point.is_at_floor)]


def position_covariance(estimate: Estimate) -> tuple[np.ndarray, tuple[str, ...]]:
    """The inverse information (position, position), and cautions about it.

    The information is minus the Hessian, or with se="scores" the paper's sum_i s_i s_i' (Appendix A).
    """
    integral, pooled, notes = estimate.integral, estimate.gaussian.at_zero, []
    parameterization, size, centers = integral.parameterization, len(integral.position), estimate.likelihood.n_centers
    at = np.arange(size)
    if estimate.is_pooled:
        at = np.append(at[: parameterization.theta_size], parameterization.layout.positions("means"))
    has_kink = estimate.settings.se != "scores" and not estimate.is_pooled and _law_has_kink(integral)
    if has_kink:
        notes.append(
            "The law of gamma is not smooth, so it has no observed information. The standard errors come from the "
            "centres' scores, as with se='scores'."
        )
    if estimate.settings.se == "scores" or has_kink:
        scores = pooled.center_scores if estimate.is_pooled else derivatives.center_scores(integral)
        information = scores.T @ scores
        if estimate.settings.fixed:
            information -= integral.density.prior_hessian[np.ix_(at, at)]
        if centers < 10 * size:
            notes.append(f"se='scores' needs many more centres ({centers}) than parameters ({size}).")
    else:
        information = -(pooled.hessian if estimate.is_pooled else estimate.solution.point.full_hessian)
    if len(confounded(estimate)):
        notes.append(
            "The persistence is estimated at 0, so earlier periods say nothing about the latest. The data then cannot "
            "tell lasting differences between centres from passing ones (unit_sd). Do not rely on grades or ranks."
        )
    if estimate.solution.point.is_at_floor.any():
        notes.append(
            f"The dispersion is estimated at 0, and is held at about {LEAST_NOISE:g} times drift_sd. The fit then "
            "takes each period's result as exact, so its own intervals for the centres have almost no width. Use the "
            "posterior's, which allow for a small dispersion, or give the results' standard errors as known_se."
        )
    kept = ~np.isin(at, held(estimate))
    at, information = at[kept], information[np.ix_(kept, kept)]
    kinked = parameterization.kinks(integral.hyper) > 0
    if (np.abs(integral.curves.theta[kinked]) < 1e-9).any():
        notes.append("The prior holds some coefficients at exactly 0; their standard errors ignore that selection.")
    unit = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
    eigenvalues, axes = np.linalg.eigh(information * unit * unit[:, None])
    # A formula's terms have had a finer check, and a fixed mean ties beta to the means.
    least = 1e-13 if estimate.settings.fixed else 1e-7 if estimate.likelihood.spec.model else 1e-10
    if (eigenvalues < least).any():
        flat = at[np.abs(axes[:, eigenvalues < least]).max(axis=1) > 0.05]
        layout = parameterization.layout
        sites = [name for name in layout.shapes if np.isin(layout.positions(name), flat).any()]
        notes.append(
            "The information matrix is not positive definite, so there are no standard errors. At the estimate, the "
            f"density does not curve downwards along {listing(sites)}.{_cause(estimate, sites)}"
        )
        return np.full((size, size), np.nan), tuple(notes)
    covariance = np.zeros((size, size))
    covariance[np.ix_(at, at)] = (axes / eigenvalues) @ axes.T * unit * unit[:, None]
    return covariance, tuple(notes)


def _cause(estimate: Estimate, sites: list[str]) -> str:
    """Another intercept has the same score as the means, in every centre."""
    layout, scores = estimate.integral.parameterization.layout, derivatives.center_scores(estimate.integral)
    level = scores[:, layout.positions("means")].sum(axis=1)
    for site in (site for site in sites if site in estimate.likelihood.traced.row_layout.shapes):
        own = scores[:, layout.positions(site)]
        if len(own) > own.shape[1] and np.allclose(
            own @ np.linalg.lstsq(own, level)[0], level, atol=1e-3 * level.std()
        ):
            return f" The site {site!r} acts as another intercept. Remove it: the means hold the intercept."
    return " The fit with fewer components may have standard errors." if estimate.components > 1 else ""


def _law_has_kink(at: Integral) -> bool:
    """Under a smooth law, the score for a location has a variance of minus its mean slope."""
    if at.parameterization.traced.structure.gaussian_components:
        return False
    own = np.isin(at.parameterization.mixture_index, at.parameterization.layout.positions("means"))
    masses, density = np.exp(at.density.log_density + at.grid.log_weights), at.density
    variances, slopes = masses @ density.grads[:, own] ** 2, masses @ density.hessians[:, own, own]
    return bool((np.abs(variances + slopes) > variances / 2).any())
