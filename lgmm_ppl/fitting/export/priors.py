"""Proper priors for the sites that the fit left flat, and the Jacobian that sampling needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.priors import ByEntry, OnSupport, ReplacePriors, Site, base_support, is_improper, unwrapped
from lgmm_ppl.support.compilation import Array

# The scales are choices, meant to be weakly informative. Beta's 2.5 is the usual one for standardized columns.
_BETA_SCALE, _MEAN_SCALE, _OTHER_SCALE = 2.5, 3.0, 2.0
_ONE_SD, _COMPONENT_SD = (1.0, 1.0), (0.7, 0.6)  # the median in units of s, and the sd of the log


class Normals(NamedTuple):
    """A normal prior for every unconstrained coordinate."""

    locations: np.ndarray  # (position,)
    scales: np.ndarray


def row_scale(estimate: Estimate) -> float:
    """The sd of gamma from a single row, or the centres' sd if that is larger."""
    return float(max(estimate.gaussian.pooled.scale[-1] * np.sqrt(estimate.likelihood.n_rows), estimate.gaussian.sd))


def default_priors(estimate: Estimate) -> Normals:
    """Weakly informative on the data's own scale: m and s are the one-component fit's mean and sd."""
    gaussian, layout = estimate.gaussian, estimate.integral.parameterization.layout
    m, s = float(gaussian.integral.mixture.means[0]), gaussian.sd
    beta = gaussian.integral.position[layout.slices["beta"]]
    locations = estimate.integral.parameterization.position_with(
        gaussian.integral.parameterization.layout.split(gaussian.integral.position)
    )
    scales = np.full(layout.size, _OTHER_SCALE)
    median, log_sd = _COMPONENT_SD if estimate.components > 1 else _ONE_SD
    for site, location, scale in (
        ("beta", 0, _BETA_SCALE * max([row_scale(estimate), *np.abs(beta)])),
        ("means", m, _MEAN_SCALE * s),
        ("sds", np.log(median * s), log_sd),
    ):
        locations[layout.slices[site]], scales[layout.slices[site]] = location, scale
    for site, least in gaussian.least_within_sds.items():
        at = layout.slices[site]  # an estimate of 0 is no place to centre a prior
        locations[at], scales[at] = np.maximum(locations[at], np.log(least)), 1.0
    return Normals(locations, scales)


def with_proper_priors(model: Model, parameterization: Parameterization, normals: Normals) -> Model:
    layout, ranges = parameterization.layout, parameterization.traced.ranges
    locations, scales = (layout.split(part) for part in normals)

    def proper(site: Site, components: int) -> dist.Distribution | None:
        name, flat = site["name"], site["fn"]
        if not is_improper(flat) or name not in layout.shapes:
            return None
        is_persistence = ranges.persistence is not None and name == "persistence"
        return dist.Beta(1.0, 1.0) if is_persistence else proper_prior(site, locations[name], scales[name])

    return ReplacePriors(model, proper)


def proper_prior(site: Site, location: Array, scale: Array) -> dist.Distribution:
    """From a normal prior on the site's unconstrained scale."""
    name, support, rank = site["name"], base_support(site["fn"]), np.ndim(location)
    if name == "weights":
        return dist.Dirichlet(jnp.ones(site["fn"].shape()))
    is_positive = name == "sds" or (support is constraints.positive and name not in ("beta", "means"))
    prior = (dist.LogNormal if is_positive else dist.Normal)(location, scale).to_event(rank)
    if support is (constraints.positive if is_positive else constraints.real):
        return prior
    if name in ("beta", "means", "sds"):  # these are stated for the values themselves, whatever their support
        return OnSupport(prior, site["fn"].support)
    return dist.TransformedDistribution(prior, biject_to(site["fn"].support))


class Sampled(Parameterization):
    """The posterior density of the unconstrained position. `hyper.constants` is `Normals`."""

    def wrap(self, model: Model, free: tracing.Sites, hyper: Hyperparameters) -> Model:
        def with_jacobian(data: ModelData, components: int) -> None:
            with handlers.trace() as trace:
                with_proper_priors(model, self, hyper.constants)(data, components)
            numpyro.factor("_jacobian", tracing.log_jacobian(trace, free))

        return with_jacobian


def in_words(prior: dist.Distribution) -> str:
    """With its numbers to four digits."""
    prior = unwrapped(prior)
    if isinstance(prior, ByEntry):
        return in_words(prior.rest)
    if isinstance(prior, OnSupport):
        return f"{in_words(prior.whole)}, cut to {prior.support}"
    if type(prior) is dist.TransformedDistribution:
        return f"{in_words(prior.base_dist)}, through {' and '.join(type(each).__name__ for each in prior.transforms)}"

    def number(values: Array) -> str:
        texts = [f"{value:.4g}" for value in np.ravel(values)]
        return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"

    stated = (f"{name}={number(vars(prior)[name])}" for name in prior.arg_constraints if name in vars(prior))
    return f"{type(prior).__name__}({', '.join(stated)})"


def priors_in_words(model: Model, data: ModelData, components: int) -> dict[str, str]:
    """By site. Where a prior's numbers depend on other sites, it says so in their place."""
    with jax.enable_x64(True):
        first = tracing.parameter_sites(tracing.run(model, data, components))
        moved = {name: np.full(tracing.free_shape(site), 0.3) for name, site in first.items()}
        second = tracing.run(model, data, components, moved)
        pairs = {
            name: (in_words(site["fn"]), in_words(second[name]["fn"]))
            for name, site in first.items()
            if np.size(site["value"])
        }
    found = {name: a if a == b else f"{a.partition('(')[0]}, given other sites" for name, (a, b) in pairs.items()}
    return {name: text for name, text in found.items() if name != "weights" or components > 1}
