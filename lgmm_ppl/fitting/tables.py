"""An estimate as tables on the user's scale, with standard errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lgmm_ppl.data.design import Coding
from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate, pooled_position
from lgmm_ppl.estimation.information import held, on_boundary, position_covariance
from lgmm_ppl.fitting.inference.names import centering, entries
from lgmm_ppl.fitting.inference.stated import path_of
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.coefficients import SEEN, seen
from lgmm_ppl.model.glmm import MIXTURE_SITES

TAILS = (0.025, 0.975)
_BOUNDARY_SE = 100.0  # on the unconstrained scale
_Z = float(ndtri(TAILS[1]))


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The public part of a `Fit`, which documents it."""

    coefficients: pd.DataFrame
    mixture: pd.DataFrame
    parameters: pd.DataFrame
    centers: pd.DataFrame
    covariance: pd.DataFrame
    loglik: float
    n_parameters: int
    converged: bool
    history: tuple[float, ...]
    notes: tuple[str, ...]
    center_coefficients: pd.DataFrame
    units: pd.DataFrame


def estimates_of(fit: Results) -> pd.Series:
    """Of every parameter, by name."""
    mixture = fit.mixture[["weight", "mean", "sd"]].to_numpy().T.ravel()
    parts = [fit.coefficients["estimate"], fit.center_coefficients["estimate"], mixture, fit.parameters["estimate"]]
    return pd.Series(np.concatenate(parts), fit.covariance.index)


@dataclass(frozen=True, eq=False)
class Reported:
    values: dict[str, np.ndarray]  # by site, on the model's scale
    order: np.ndarray  # of the components, by rising mean
    shift: float  # beta @ centering
    estimates: pd.Series  # on the user's scale: terms, weights, means, sds, the rest
    covariance: pd.DataFrame
    notes: tuple[str, ...]


def _decoded(estimate: Estimate, position: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The sites' values and their Jacobians, with those of the coefficients that the rows see if they are not beta."""
    at, traced = estimate.integral, estimate.likelihood.traced
    values, jacobians = at.parameterization.decode(position, at.hyper)
    if traced.structure.rescaled:
        [values[SEEN]], by_site = seen(traced, estimate.likelihood.data, {name: v[None] for name, v in values.items()})
        parts = [np.tensordot(part[0], jacobians[name], values[name].ndim) for name, part in by_site.items()]
        jacobians[SEEN] = np.sum(parts, axis=0)
    return values, jacobians


def _stacked(
    sites: dict[str, np.ndarray], width: int, order: np.ndarray, coding: Coding, centers: np.ndarray
) -> np.ndarray:
    """Values, or their Jacobians, on the user's scale: (parameters, width)."""
    flat = {name: np.reshape(site, (np.size(site) // width, width)) for name, site in sorted(sites.items())}
    beta, weights, means, sds = (flat.pop(name) for name in ("beta", *MIXTURE_SITES))
    slopes = flat.pop(SEEN, beta) / coding.column_sds[:, None]
    return np.concatenate([slopes, weights[order], means[order] - centers @ beta, sds[order], *flat.values()])


def path_table(estimate: Estimate, coding: Coding, names: pd.Index) -> pd.DataFrame:
    """Each component keeps the number that it has at the end."""
    order, centers = (
        np.argsort(estimate.integral.mixture.means),
        centering(coding, estimate.likelihood.traced.structure.additive),
    )
    steps = path_of(estimate)
    rows = [_stacked(_decoded(estimate, step.whole)[0], 1, order, coding, centers)[:, 0] for step in steps]
    return pd.DataFrame(rows, columns=names).assign(objective=[step.value for step in steps]).rename_axis("step")


def on_users_scale(estimate: Estimate, coding: Coding) -> Reported:
    integral, stated = estimate.integral, dict(estimate.settings.fixed)
    parameterization = integral.parameterization
    position = pooled_position(estimate, estimate.gaussian.at_zero) if estimate.is_pooled else integral.position
    values, jacobians = _decoded(estimate, position)
    if estimate.is_pooled:
        values["sds"] = np.zeros(1)
    ends = on_boundary(estimate)
    for name, at in parameterization.layout.slices.items():
        if at.stop > at.start and at.start in ends:
            values[name] = _limit(parameterization, position, integral.hyper, name)
    values |= {
        name: np.array(value) for name, value in stated.items() if name in parameterization.traced.structure.layer_sites
    }
    order, column_centers = np.argsort(values["means"]), centering(coding, parameterization.traced.structure.additive)
    names = [*coding.names, *entries((), {name: value.shape for name, value in values.items()})]
    free_covariance, notes = position_covariance(estimate)
    jacobian = _stacked(jacobians, len(position), order, coding, column_centers)
    covariance = jacobian @ free_covariance @ jacobian.T
    if estimate.is_pooled:
        sd = len(column_centers) + 2  # on its boundary, where it has no standard error
        covariance[sd] = covariance[:, sd] = np.nan
    fixed = np.flatnonzero(jacobian[:, held(estimate)].any(axis=1))
    covariance[fixed] = covariance[:, fixed] = np.nan
    # A site that has run to the end of its range, as a dispersion of 0 has, is no longer held by the data there.
    unheld = np.diag(free_covariance) > _BOUNDARY_SE**2
    unheld[parameterization.layout.positions("beta", *MIXTURE_SITES)] = False
    unheld &= np.abs(jacobian).max(axis=0) < 1 / _BOUNDARY_SE
    if (bounded := np.flatnonzero(jacobian[:, unheld].any(axis=1))).size:
        is_poisson = estimate.likelihood.spec.family == "negative_binomial" and values["dispersion"] < 1
        covariance[bounded] = covariance[:, bounded] = np.nan
        notes += (
            f"The estimate of {listing(names[i] for i in bounded)} is at the end of its range, where it has no "
            f"standard error.{' The Poisson family fits as well.' if is_poisson else ''}",
        )
    estimates = pd.Series(_stacked(values, 1, order, coding, column_centers)[:, 0], names)
    if estimate.components == 2:  # one weight fixes the other
        stated |= {f"weight[{3 - c}]": 1 - stated[f"weight[{c}]"] for c in (1, 2) if f"weight[{c}]" in stated}
    for name, value in stated.items():
        estimates[name], covariance[names.index(name)], covariance[:, names.index(name)] = value, np.nan, np.nan
    return Reported(
        values, order, float(column_centers @ values["beta"]), estimates, pd.DataFrame(covariance, names, names), notes
    )


def _limit(parameterization: Parameterization, position: np.ndarray, hyper: Hyperparameters, site: str) -> np.ndarray:
    """The end of its range that the site has all but reached. It is where the site's value stops changing."""
    step = np.isin(np.arange(len(position)), parameterization.layout.positions(site)) * 50.0
    here, *ends = (parameterization.decode(position + side * step, hyper)[0][site] for side in (0, -1, 1))
    return np.asarray(np.round(min(ends, key=lambda end: abs(end - here)), 12))


def parameter_tables(reported: Reported, terms: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The coefficients, the mixture, and any other parameters."""
    count = len(reported.order)
    table = pd.DataFrame({"estimate": reported.estimates, "se": np.sqrt(np.abs(np.diag(reported.covariance)))})
    beta, mixed = table.iloc[:terms], table.iloc[terms : terms + 3 * count]
    z = beta.estimate / beta.se
    coefficients = beta.assign(
        z=z, p_value=2 * ndtr(-z.abs()), lower=beta.estimate - _Z * beta.se, upper=beta.estimate + _Z * beta.se
    )
    mixture = pd.DataFrame(
        mixed.to_numpy().T.reshape(6, count).T,
        pd.RangeIndex(1, count + 1, name="component"),
        ["weight", "mean", "sd", "weight_se", "mean_se", "sd_se"],
    )
    return coefficients.rename_axis("term"), mixture, table.iloc[terms + 3 * count :].rename_axis("parameter")


def center_table(
    estimate: Estimate, reported: Reported, center_terms_part: np.ndarray, sizes: np.ndarray, labels: pd.Index
) -> pd.DataFrame:
    """`center_terms_part` is the centre terms' part of gamma, z' alpha."""
    integral = estimate.integral
    if estimate.is_pooled:
        gamma = np.full(len(sizes), reported.values["means"][0])
        sd, lower, upper = np.zeros(len(sizes)), gamma, gamma
    else:
        gamma, sd = integral.gamma, integral.gamma_sd
        lower, upper = (integral.grid.quantile(integral.masses, tail) for tail in TAILS)
    memberships, shift = integral.memberships[:, reported.order], reported.shift - center_terms_part
    columns = {"size": sizes, "gamma": gamma - shift, "gamma_sd": sd, "lower": lower - shift, "upper": upper - shift}
    return pd.DataFrame({**columns, **{f"p_{c + 1}": p for c, p in enumerate(memberships.T)}}, labels)
