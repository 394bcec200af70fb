"""What a user should know about an estimate before relying on it."""

import numpy as np

from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model.checks.contract import Structure
from lgmm_ppl.model.priors import is_for_a_mixture

# These are choices.
_LEAST_INFORMATION = 1.0  # about a component's mean; with less, its standard error exceeds the overall sd of gamma
_SLIGHT = 0.025  # a smaller membership does not reach a 95% interval
_LEVEL = 1e-3  # a curve that ends within this of its top has no peak


def cautions(estimate: Estimate) -> list[str]:
    notes = []
    weights = estimate.integral.mixture.weights
    if not estimate.solution.converged:
        notes.append(
            "The fit did not converge, so do not rely on it. Try more starts, fewer components or proper priors."
        )
    if estimate.gaussian.no_variation and "sd[1]" not in dict(estimate.settings.fixed):
        consequence = "every centre has the same gamma" if estimate.is_pooled else "the components mean little"
        notes.append(f"There is no detectable variation between centres: the one-component sd is 0, and {consequence}.")
    for number, size in all_or_nothing_components(estimate).items():
        notes.append(
            f"The mean of component {number} is not fixed by the data. The component represents an excess of centres "
            "with no "
            f"events or only events, about {size:,.0f} in all, whose gammas have no finite estimate. Read its weight "
            "as the share of such centres, and ignore its mean and sd. The fit's gammas, smoothed ratios and "
            "intervals for them "
            "are arbitrary: use the posterior, or a prior on means and sds."
        )
    if estimate.components > 1 and weights.min() * estimate.likelihood.n_centers < 0.5:
        notes.append(
            "One component's weight amounts to less than half a centre, so fewer components would fit equally well."
        )
    if estimate.components == 1 and (unused := _priors_for_a_mixture(estimate)):
        notes.append(
            f"The prior on {listing(unused)} is written for several components, so this one-component fit does not use "
            "it. A prior of one number serves any number of components."
        )
    structure = estimate.likelihood.traced.structure
    if structure.rescaled:
        notes.append(
            "The rows see beta rescaled, so the coefficients are the effects that the rows see, and not the site "
            "'beta' itself. Gamma and the means are given at the average covariates."
        )
    elif not structure.additive:
        notes.append(
            "The model does not add gamma to X @ beta, so gamma and the means are given at the average covariates. "
            "The coefficients are the site 'beta', and the link scale of predict is X @ beta + gamma regardless."
        )
    return notes + maximized_effects(structure, but="beta")


def _priors_for_a_mixture(estimate: Estimate) -> list[str]:
    shapes = estimate.likelihood.traced.shapes(1)
    priors = estimate.likelihood.spec.priors.by_site
    return [site for site, prior in priors if is_for_a_mixture(prior, site, shapes[site])]


def maximized_effects(structure: Structure, but: str | None = None) -> list[str]:
    return [
        f"The effects in the site {effects!r} are maximized together with their scale {scale!r}, and not integrated "
        f"out. The estimate of {scale!r} can then be far off, and so can the standard errors and the log-likelihood. "
        "Sample the model instead: lgmm.sample(formula, data, model=model), with your other options."
        for effects, scale in structure.scaled_sites
        if effects != but
    ]


def all_or_nothing_components(estimate: Estimate) -> dict[int, float]:
    """The components whose mean the data do not fix, and which mostly hold centres whose likelihood has no peak.

    They are numbered from 1 by rising mean, each with its expected number of such centres.
    """
    at = estimate.integral
    if estimate.components == 1 or estimate.gaussian.no_variation:
        return {}
    values = at.curves.values
    memberships = at.memberships
    sizes = _has_no_peak(at) @ memberships
    # Moving a component moves its centres along their curves, so a centre's score for the mean is its expected slope.
    scores = (at.masses * (values @ at.curves.interpolator(at.grid.nodes, 1))) @ at.responsibilities.T
    is_unfixed = (scores**2).sum(axis=0) * estimate.gaussian.sd**2 < _LEAST_INFORMATION
    found = is_unfixed & (sizes > np.maximum(memberships.sum(axis=0), 1) / 2)
    return {number: float(sizes[c]) for number, c in enumerate(np.argsort(at.mixture.means), 1) if found[c]}


def has_arbitrary_gamma(estimate: Estimate) -> np.ndarray:
    """By centre: whether its likelihood has no peak, and so lets it follow one of those components anywhere."""
    at = estimate.integral
    by_mean = np.argsort(at.mixture.means)
    unplaced = [by_mean[number - 1] for number in all_or_nothing_components(estimate)]
    return _has_no_peak(at) & (at.memberships[:, unplaced].sum(axis=1) > _SLIGHT)


def _has_no_peak(at: Integral) -> np.ndarray:
    values = at.curves.values
    return values[:, [0, -1]].max(axis=1) > values.max(axis=1) - _LEVEL
