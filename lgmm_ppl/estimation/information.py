"""The covariance of the estimate, from the information matrix."""

import numpy as np

from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model.ranges import LEAST_NOISE

# The log of an sd and the logit of a persistence run off to infinity at a boundary, where their information vanishes.
_BOUNDARY_INFORMATION = 1e-4
_CLEARLY_INSIDE = 1.0  # with this much by the quick Hessian, the costly one need not be asked


def on_boundary(estimate: Estimate) -> np.ndarray:
    """The entries of theta at which unit_sd or drift_sd is 0, or the persistence is 0 or 1."""
    ranges = estimate.likelihood.traced.ranges
    entries = [at for site, at in ranges.sds.items() if site != "dispersion"]
    entries += np.flatnonzero(ranges.is_persistence).tolist()
    point = estimate.solution.point
    suspects = [at for at in entries if abs(point.quick_hessian[at, at]) < _CLEARLY_INSIDE]
    return np.array([at for at in suspects if abs(point.full_hessian[at, at]) < _BOUNDARY_INFORMATION], int)


def confounded(estimate: Estimate) -> list[int]:
    """The entry of unit_sd, if the persistence is 0. Only its sums with the other variances are then identified."""
    ranges = estimate.likelihood.traced.ranges
    theta = estimate.integral.curves.theta
    is_zero = ranges.persistence in on_boundary(estimate).tolist() and theta[ranges.persistence] < 0
    return [ranges.sds["unit_sd"]] if is_zero and "unit_sd" in ranges.sds else []


def held(estimate: Estimate) -> list[int]:
    """The entries of theta that have no standard error, and are taken as known for the others'."""
    return [*on_boundary(estimate), *confounded(estimate), *np.flatnonzero(estimate.solution.point.is_at_floor)]


def position_covariance(estimate: Estimate) -> tuple[np.ndarray, tuple[str, ...]]:
    """The inverse information (position, position), and cautions about it."""
    parameterization = estimate.integral.parameterization
    layout = parameterization.layout
    size = len(estimate.integral.position)
    entries = np.arange(size)
    if estimate.is_pooled:  # theta, and the one gamma
        entries = np.append(entries[: parameterization.theta_size], layout.positions("means"))
    information, notes = _information(estimate, entries)
    notes += _boundary_notes(estimate)

    kept = ~np.isin(entries, held(estimate))
    entries = entries[kept]
    information = information[np.ix_(kept, kept)]

    # With a unit diagonal, the eigenvalues do not depend on the parameters' units.
    unit = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
    eigenvalues, axes = np.linalg.eigh(information * unit * unit[:, None])
    is_flat = eigenvalues < _least_eigenvalue(estimate)
    if is_flat.any():
        flat_entries = entries[np.abs(axes[:, is_flat]).max(axis=1) > 0.05]
        sites = [name for name in layout.shapes if np.isin(layout.positions(name), flat_entries).any()]
        notes.append(
            "The information matrix is not positive definite, so there are no standard errors. At the estimate, the "
            f"density does not curve downwards along {listing(sites)}.{_cause(estimate, sites)}"
        )
        return np.full((size, size), np.nan), tuple(notes)
    covariance = np.zeros((size, size))
    covariance[np.ix_(entries, entries)] = (axes / eigenvalues) @ axes.T * unit * unit[:, None]
    return covariance, tuple(notes)


def _information(estimate: Estimate, entries: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Minus the Hessian, or with se="scores" the paper's sum_i s_i s_i' (Appendix A); and cautions about it."""
    integral = estimate.integral
    pooled = estimate.gaussian.at_zero
    notes: list[str] = []
    if estimate.settings.se != "scores":
        if estimate.is_pooled:
            return -pooled.hessian, notes
        if not _law_has_kink(integral):
            return -estimate.solution.point.full_hessian, notes
        notes.append(
            "The law of gamma is not smooth, so it has no observed information. The standard errors come from the "
            "centres' scores, as with se='scores'."
        )

    scores = pooled.center_scores if estimate.is_pooled else derivatives.center_scores(integral)
    information = scores.T @ scores
    if estimate.settings.fixed:
        information -= integral.density.prior_hessian[np.ix_(entries, entries)]
    centers = estimate.likelihood.n_centers
    size = len(integral.position)
    if centers < 10 * size:
        notes.append(f"se='scores' needs many more centres ({centers}) than parameters ({size}).")
    return information, notes


def _boundary_notes(estimate: Estimate) -> list[str]:
    """Cautions about parameters that are estimated at 0."""
    integral = estimate.integral
    notes = []
    if confounded(estimate):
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
    kinked = integral.parameterization.kinks(integral.hyper) > 0
    if (np.abs(integral.curves.theta[kinked]) < 1e-9).any():
        notes.append("The prior holds some coefficients at exactly 0; their standard errors ignore that selection.")
    return notes


def _least_eigenvalue(estimate: Estimate) -> float:
    """Of the scaled information, under which a direction counts as flat."""
    if estimate.settings.fixed:  # a fixed mean ties beta to the means
        return 1e-13
    if estimate.likelihood.spec.model:
        return 1e-7
    return 1e-10  # a formula's terms have had a finer check


def _cause(estimate: Estimate, sites: list[str]) -> str:
    """Another intercept has the same score as the means, in every centre."""
    layout = estimate.integral.parameterization.layout
    scores = derivatives.center_scores(estimate.integral)
    level = scores[:, layout.positions("means")].sum(axis=1)
    row_sites = [site for site in sites if site in estimate.likelihood.traced.row_layout.shapes]
    for site in row_sites:
        own = scores[:, layout.positions(site)]
        centers, entries = own.shape
        if centers <= entries:  # any score could be matched
            continue
        coefficients, *_ = np.linalg.lstsq(own, level)
        if np.allclose(own @ coefficients, level, atol=1e-3 * level.std()):
            return f" The site {site!r} acts as another intercept. Remove it: the means hold the intercept."
    return " The fit with fewer components may have standard errors." if estimate.components > 1 else ""


def _law_has_kink(at: Integral) -> bool:
    """Under a smooth law, the score for a location has a variance of minus its mean slope."""
    if at.parameterization.traced.structure.gaussian_components:
        return False
    is_mean = np.isin(at.parameterization.mixture_index, at.parameterization.layout.positions("means"))
    density = at.density
    masses = np.exp(density.log_density + at.grid.log_weights)
    variances = masses @ density.grads[:, is_mean] ** 2
    slopes = masses @ density.hessians[:, is_mean, is_mean]
    return bool((np.abs(variances + slopes) > variances / 2).any())
