"""An estimate as tables on the user's scale, with standard errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lgmm_ppl.data.design import Coding
from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate, pooled_position
from lgmm_ppl.estimation.information import held, on_boundary, position_covariance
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


def centering(coding: Coding, additive: bool) -> np.ndarray:
    """gamma on the user's scale is the model's gamma less beta @ centering."""
    return coding.column_means / coding.column_sds * additive


@dataclass(frozen=True, eq=False)
class Reported:
    values: dict[str, np.ndarray]  # by site, on the model's scale
    order: np.ndarray  # of the components, by rising mean
    shift: float  # beta @ centering
    estimates: pd.Series  # on the user's scale: terms, weights, means, sds, the rest
    covariance: pd.DataFrame
    notes: tuple[str, ...]


def on_users_scale(estimate: Estimate, coding: Coding) -> Reported:
    integral, count = estimate.integral, estimate.components
    parameterization = integral.parameterization
    position = pooled_position(estimate, estimate.gaussian.at_zero) if estimate.is_pooled else integral.position
    values, jacobians = parameterization.decode(position, integral.hyper)
    if estimate.is_pooled:
        values["sds"] = np.zeros(1)
    ends = on_boundary(estimate)
    for name, at in parameterization.layout.slices.items():
        if at.stop > at.start and at.start in ends:
            values[name] = _limit(parameterization, position, integral.hyper, name)
    order, column_centers = np.argsort(values["means"]), centering(coding, parameterization.traced.structure.additive)

    if parameterization.traced.structure.rescaled:
        [values[SEEN]], by_site = seen(
            parameterization.traced, estimate.likelihood.data, {n: v[None] for n, v in values.items()}
        )
        jacobians[SEEN] = np.add.reduce(
            [np.tensordot(part[0], jacobians[name], values[name].ndim) for name, part in by_site.items()]
        )

    def stacked(sites: dict[str, np.ndarray], width: int) -> np.ndarray:
        flat = {name: np.reshape(site, (values[name].size, width)) for name, site in sites.items()}
        beta, weights, means, sds = (flat.pop(name) for name in ("beta", *MIXTURE_SITES))
        return np.concatenate(
            [
                flat.pop(SEEN, beta) / coding.column_sds[:, None],
                weights[order],
                means[order] - column_centers @ beta,
                sds[order],
                *flat.values(),
            ]
        )

    names = [*coding.names, *(f"{site[:-1]}[{c + 1}]" for site in MIXTURE_SITES for c in range(count))]
    for name, value in values.items():
        if name not in ("beta", SEEN, *MIXTURE_SITES):
            names += [f"{name}[{i + 1}]" for i in range(value.size)] if value.ndim else [name]
    free_covariance, notes = position_covariance(estimate)
    jacobian = stacked(jacobians, len(position))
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
    estimates = pd.Series(stacked(values, 1)[:, 0], names)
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
