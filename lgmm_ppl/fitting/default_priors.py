"""Proper priors for the sites that a model leaves flat, and the Jacobian that sampling needs."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.penalty import penalized
from lgmm_ppl.model.priors import OnSupport, ReplacePriors, base_support, is_improper, with_priors
from lgmm_ppl.model.sites import Recorded, Site
from lgmm_ppl.support.compilation import Array

# The scales are choices, meant to be weakly informative. Beta's 2.5 is the usual one for standardized columns.
_BETA_SCALE = 2.5
_MEAN_SCALE = 3.0
_OTHER_SCALE = 2.0
# For an sd: its median in units of s, and the sd of its log
_ONE_SD = (1.0, 1.0)
_COMPONENT_SD = (0.7, 0.6)


class Pilot(NamedTuple):
    """The data's own scale under the model, from a rough fit with one component."""

    mean: float  # m, of gamma
    sd: float  # s, of gamma; never 0
    row_sd: float  # of gamma as one row shows it, or s if that is larger
    others: Mapping[str, np.ndarray]  # the unconstrained values of beta and any further sites
    least_sds: Mapping[str, float]  # by site, the smallest sd within centres that the data could tell from 0

    @classmethod
    def of(cls, estimate: Estimate) -> "Pilot":
        gaussian = estimate.gaussian
        layout = estimate.integral.parameterization.layout
        of_one = gaussian.integral.parameterization.layout.split(gaussian.integral.position)
        values = layout.split(estimate.integral.parameterization.position_with(of_one))
        return cls(
            mean=float(gaussian.integral.mixture.means[0]),
            sd=gaussian.sd,
            row_sd=float(max(gaussian.pooled.scale[-1] * np.sqrt(estimate.likelihood.n_rows), gaussian.sd)),
            others={name: np.asarray(value) for name, value in values.items() if name not in MIXTURE_SITES},
            least_sds=gaussian.least_within_sds,
        )


class Normal(NamedTuple):
    """A prior on a site's unconstrained scale."""

    location: np.ndarray
    scale: np.ndarray


def default_priors(pilot: Pilot, components: int, has_further_effects: bool = False) -> dict[str, Normal]:
    """By site. Further effects leave the intercept far less certain than the centres' own spread suggests."""

    def normal(location: Array | float, scale: float, shape: tuple[int, ...]) -> Normal:
        return Normal(np.full(shape, location, float), np.full(shape, scale, float))

    priors = {name: normal(value, _OTHER_SCALE, value.shape) for name, value in pilot.others.items()}
    for name, least in pilot.least_sds.items():  # an estimate of 0 is no place to centre a prior
        priors[name] = normal(np.maximum(pilot.others[name], np.log(least)), 1.0, pilot.others[name].shape)
    if "beta" in priors:
        beta = pilot.others["beta"]
        priors["beta"] = normal(0.0, _BETA_SCALE * np.abs(beta).max(initial=pilot.row_sd), beta.shape)
    spread = pilot.row_sd if has_further_effects else pilot.sd
    priors["means"] = normal(pilot.mean, _MEAN_SCALE * spread, (components,))
    median, log_sd = _COMPONENT_SD if components > 1 else _ONE_SD
    priors["sds"] = normal(np.log(median * pilot.sd), log_sd, (components,))
    return priors


def posterior_hyperparameters(estimate: Estimate) -> Hyperparameters:
    """The fit's own, with the default priors as their constants."""
    return estimate.integral.hyper._replace(constants=default_priors(Pilot.of(estimate), estimate.components))


def proper_model(model: Model, hyper: Hyperparameters, is_penalized: bool) -> Model:
    """With the stated priors, the default ones and perhaps the penalty."""
    model = _with_defaults(with_priors(model, hyper.priors or {}), hyper.constants)
    return penalized(model, hyper.penalty) if is_penalized else model


def _with_defaults(model: Model, normals: Mapping[str, Normal]) -> Model:
    def proper(site: Site, components: int) -> dist.Distribution | None:
        name = site["name"]
        if not is_improper(site["fn"]):
            return None
        if name == "weights":
            return dist.Dirichlet(jnp.ones(site["fn"].shape()))
        if name == "persistence" and base_support(site["fn"]) is constraints.unit_interval:
            return dist.Beta(1.0, 1.0)
        return _on_own_support(site, normals[name]) if name in normals else None

    return ReplacePriors(model, proper)


def _on_own_support(site: Site, normal: Normal) -> dist.Distribution:
    name = site["name"]
    support = base_support(site["fn"])
    rank = np.ndim(normal.location)
    if name == "sds" or (support is constraints.positive and name not in ("beta", "means")):
        prior = dist.LogNormal(*normal).to_event(rank)
    else:
        prior = dist.Normal(*normal).to_event(rank)
    if support is base_support(prior):
        return prior
    if name in ("beta", "means", "sds"):  # these are stated for the values themselves, whatever their support
        return OnSupport(prior, site["fn"].support)
    return dist.TransformedDistribution(prior, biject_to(site["fn"].support))


class Sampled(Parameterization):
    """The posterior density of the unconstrained position. `hyper.constants` holds the default priors."""

    def wrap(self, model: Model, free: tracing.Sites, hyper: Hyperparameters) -> Model:
        def with_jacobian(data: ModelData, components: int) -> None:
            with Recorded() as sites:
                _with_defaults(model, hyper.constants)(data, components)
            numpyro.factor("_jacobian", tracing.log_jacobian(sites, free))

        return with_jacobian
