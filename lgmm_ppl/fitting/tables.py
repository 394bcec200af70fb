"""An estimate as tables on the user's scale, with standard errors."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lgmm_ppl.data.design import Coding
from lgmm_ppl.errors import listing
from lgmm_ppl.estimation.estimate import Estimate, pooled_position
from lgmm_ppl.estimation.information import held, on_boundary, position_covariance
from lgmm_ppl.fitting.inference.stated import path_of
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model.coefficients import seen
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.scale import SEEN, Scale, stacked
from lgmm_ppl.support.public import public
from lgmm_ppl.support.threads import Later

TAILS = (0.025, 0.975)
_BOUNDARY_SE = 100.0  # on the unconstrained scale
_Z = float(ndtri(TAILS[1]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    """The parameters' tables, and whatever else rests on the standard errors. `Fit` documents them."""

    coefficients: pd.DataFrame
    center_coefficients: pd.DataFrame
    mixture: pd.DataFrame
    parameters: pd.DataFrame
    covariance: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tables:
    """The estimates of a fit, or the posterior means of a model that was sampled. `Fit` documents them.

    Standard errors cost a pass over the rows, and many fits are only a step to another. So they wait until read.
    """

    centers: pd.DataFrame
    units: pd.DataFrame
    _estimates: Later[Estimates]

    @property
    def coefficients(self) -> pd.DataFrame:
        return self._estimates.value.coefficients

    @property
    def center_coefficients(self) -> pd.DataFrame:
        return self._estimates.value.center_coefficients

    @property
    def mixture(self) -> pd.DataFrame:
        return self._estimates.value.mixture

    @property
    def parameters(self) -> pd.DataFrame:
        return self._estimates.value.parameters

    @property
    def components(self) -> int:
        return memberships_in(self).shape[1]


def tables_in(holder: Tables) -> dict[str, Any]:
    return {field.name: getattr(holder, field.name) for field in dataclasses.fields(Tables)}


def memberships_in(tables: Tables) -> np.ndarray:
    """(centres, components)"""
    return tables.centers.filter(regex=r"^p_\d+$").to_numpy()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Tables):
    """The public part of a `Fit`."""

    loglik: float
    n_parameters: int
    converged: bool
    history: tuple[float, ...]

    @property
    def covariance(self) -> pd.DataFrame:
        return self._estimates.value.covariance

    @property
    def notes(self) -> tuple[str, ...]:
        return self._estimates.value.notes


def estimates_of(fit: Results) -> pd.Series:
    """Of every parameter, by name."""
    mixture = fit.mixture[["weight", "mean", "sd"]].to_numpy().T.ravel()
    parts = [fit.coefficients["estimate"], fit.center_coefficients["estimate"], mixture, fit.parameters["estimate"]]
    return pd.Series(np.concatenate(parts), fit.covariance.index)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reported:
    """An estimate as it is reported, with each parameter that has all but reached an end of its range put there."""

    values: dict[str, np.ndarray]  # by site, on the model's scale
    jacobians: dict[str, np.ndarray]  # of those, in the position
    order: np.ndarray  # of the components, by rising mean
    shift: float  # `Scale.shift`


def _decoded(estimate: Estimate, position: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The sites' values and their Jacobians, with those of the coefficients that the rows see if they are not beta."""
    at = estimate.integral
    traced = estimate.likelihood.traced
    values, jacobians = at.parameterization.decode(position, at.hyper)
    if traced.structure.rescaled:
        [values[SEEN]], by_site = seen(traced, estimate.likelihood.data, {name: v[None] for name, v in values.items()})
        parts = [np.tensordot(part[0], jacobians[name], values[name].ndim) for name, part in by_site.items()]
        jacobians[SEEN] = np.sum(parts, axis=0)
    return values, jacobians


def path_table(estimate: Estimate, scale: Scale, names: pd.Index) -> pd.DataFrame:
    """Each component keeps the number that it has at the end."""
    order = np.argsort(estimate.integral.mixture.means)
    steps = path_of(estimate)
    rows = [stacked(scale.to_user(_decoded(estimate, step.whole)[0], order)) for step in steps]
    return pd.DataFrame(rows, columns=names).assign(objective=[step.value for step in steps]).rename_axis("step")


def as_reported(estimate: Estimate, scale: Scale) -> Reported:
    position = estimate.integral.position
    if estimate.is_pooled:
        position = pooled_position(estimate, estimate.gaussian.at_zero)
    values, jacobians = _decoded(estimate, position)
    values |= _at_their_ends(estimate, position)
    shift = np.asarray(scale.shift(values)).item()
    return Reported(values=values, jacobians=jacobians, order=scale.order(values), shift=shift)


@public  # it runs when a table is first read, which can be outside any public function
def with_errors(estimate: Estimate, reported: Reported, scale: Scale, coding: Coding, notes: list[str]) -> Estimates:
    """On the user's scale. Any cautions about the standard errors follow the notes.

    The covariance is J V J', where V is that of the position and J is the Jacobian of the reported parameters.
    """
    values = reported.values
    order = reported.order
    names = list(scale.names({name: value.shape for name, value in values.items()}))
    by_coordinate = {name: np.moveaxis(part, -1, 0) for name, part in reported.jacobians.items()}
    jacobian = stacked(scale.to_user(by_coordinate, order), lead=(len(estimate.integral.position),)).T
    of_position, cautions = position_covariance(estimate)
    covariance = pd.DataFrame(jacobian @ of_position @ jacobian.T, names, names)
    estimates = pd.Series(stacked(scale.to_user(values, order)), names)

    # These have no standard error.
    fixed = _fixed_values(estimate)
    estimates[list(fixed)] = list(fixed.values())
    is_held = jacobian[:, held(estimate)].any(axis=1) | estimates.index.isin(fixed)
    is_held |= (estimates.index == "sd[1]") & estimate.is_pooled
    has_run_off = _has_run_off(estimate, of_position, jacobian)
    covariance.loc[is_held | has_run_off] = np.nan
    covariance.loc[:, is_held | has_run_off] = np.nan
    if has_run_off.any():
        is_poisson = estimate.likelihood.spec.family == "negative_binomial" and values["dispersion"] < 1
        cautions += (
            f"The estimate of {listing(estimates.index[has_run_off])} is at the end of its range, where it has no "
            f"standard error.{' The Poisson family fits as well.' if is_poisson else ''}",
        )

    table = pd.DataFrame({"estimate": estimates, "se": np.sqrt(np.abs(np.diag(covariance)))})
    slopes, mixture, parameters = _by_kind(table, len(coding.names), estimate.components)
    row_terms = len(coding.recipe.names)
    return Estimates(
        coefficients=slopes.iloc[:row_terms],
        center_coefficients=slopes.iloc[row_terms:],
        mixture=mixture,
        parameters=parameters,
        covariance=covariance,
        notes=(*notes, *cautions),
    )


def _at_their_ends(estimate: Estimate, position: np.ndarray) -> dict[str, np.ndarray]:
    """The sites that lie on a boundary, which a position can only approach."""
    at = estimate.integral
    parameterization = at.parameterization
    values = {"sds": np.zeros(1)} if estimate.is_pooled else {}
    ends = on_boundary(estimate)
    for name, entries in parameterization.layout.slices.items():
        if entries.stop > entries.start and entries.start in ends:
            values[name] = _limit(parameterization, position, at.hyper, name)
    layer_sites = parameterization.traced.structure.layer_sites
    return values | {name: np.array(value) for name, value in estimate.settings.fixed if name in layer_sites}


def _fixed_values(estimate: Estimate) -> dict[str, float]:
    """Of two weights, one fixes the other."""
    fixed = dict(estimate.settings.fixed)
    if estimate.components == 2:
        fixed |= {f"weight[{3 - c}]": 1 - fixed[f"weight[{c}]"] for c in (1, 2) if f"weight[{c}]" in fixed}
    return fixed


def _has_run_off(estimate: Estimate, of_position: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """A mask of the parameters that are no longer held by the data, as a dispersion of 0 is not."""
    is_unheld = np.diag(of_position) > _BOUNDARY_SE**2
    is_unheld[estimate.integral.parameterization.layout.positions("beta", *MIXTURE_SITES)] = False
    is_unheld &= np.abs(jacobian).max(axis=0) < 1 / _BOUNDARY_SE
    return np.count_nonzero(jacobian[:, is_unheld], axis=1) > 0


def _limit(parameterization: Parameterization, position: np.ndarray, hyper: Hyperparameters, site: str) -> np.ndarray:
    """The end of its range that the site has all but reached. It is where the site's value stops changing."""
    step = np.isin(np.arange(len(position)), parameterization.layout.positions(site)) * 50.0
    here, *ends = (parameterization.decode(position + side * step, hyper)[0][site] for side in (0, -1, 1))
    return np.asarray(np.round(min(ends, key=lambda end: abs(end - here)), 12))


def _by_kind(table: pd.DataFrame, terms: int, count: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The coefficients, the mixture of `count` components, and any other parameters."""
    beta = table.iloc[:terms]
    mixed = table.iloc[terms : terms + 3 * count]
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
    estimate: Estimate, reported: Reported, scale: Scale, sizes: np.ndarray, labels: pd.Index
) -> pd.DataFrame:
    integral = estimate.integral
    if estimate.is_pooled:
        gamma = lower = upper = np.full(len(sizes), reported.values["means"][0])
        sd = np.zeros(len(sizes))
    else:
        gamma = integral.gamma
        sd = integral.gamma_sd
        lower, upper = (integral.grid.quantile(integral.masses, tail) for tail in TAILS)
    gamma, lower, upper = scale.gamma_to_user(np.array([gamma, lower, upper]), reported.values)
    columns = {"size": sizes, "gamma": gamma, "gamma_sd": sd, "lower": lower, "upper": upper}
    columns |= {f"p_{number}": integral.memberships[:, c] for number, c in enumerate(reported.order, 1)}
    return pd.DataFrame(columns, labels)
