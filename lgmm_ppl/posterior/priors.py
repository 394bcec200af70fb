"""Proper priors for the sites that the fit left flat, and the Jacobian that sampling needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.priors import OnSupport, ReplacePriors, Site, is_improper

# The scales are choices, meant to be weakly informative. Beta's 2.5 is the usual one for standardized columns.
_BETA_SCALE, _MEAN_SCALE, _OTHER_SCALE = 2.5, 3.0, 2.0
_ONE_SD, _COMPONENT_SD = (1.0, 1.0), (0.7, 0.6)  # the median in units of s, and the sd of the log


class Normals(NamedTuple):
    """A normal prior for every unconstrained coordinate."""

    locations: np.ndarray  # (position,)
    scales: np.ndarray


def default_priors(estimate: Estimate) -> Normals:
    """Weakly informative on the data's own scale: m and s are the one-component fit's mean and sd."""
    gaussian, layout = estimate.gaussian, estimate.integral.parameterization.layout
    m, s = float(gaussian.integral.mixture.means[0]), gaussian.sd
    beta = gaussian.integral.position[layout.slices["beta"]]
    one_row = gaussian.pooled.scale[-1] * np.sqrt(estimate.likelihood.n_rows)  # the sd of gamma from a single row
    locations = estimate.integral.parameterization.position_with(
        gaussian.integral.parameterization.layout.split(gaussian.integral.position)
    )
    scales = np.full(layout.size, _OTHER_SCALE)
    median, log_sd = _COMPONENT_SD if estimate.components > 1 else _ONE_SD
    for site, location, scale in (
        ("beta", 0, _BETA_SCALE * max(one_row, s, *np.abs(beta))),
        ("means", m, _MEAN_SCALE * s),
        ("sds", np.log(median * s), log_sd),
    ):
        locations[layout.slices[site]], scales[layout.slices[site]] = location, scale
    for site, least in gaussian.least_within_sds.items():
        at = layout.slices[site]  # an estimate of 0 is no place to centre a prior
        locations[at], scales[at] = np.maximum(locations[at], np.log(least)), 1.0
    return Normals(locations, scales)


class Sampled(Parameterization):
    """The posterior density of the unconstrained position. `hyper.constants` is `Normals`."""

    def wrap(self, model: Model, free: tracing.Sites, hyper: Hyperparameters) -> Model:
        locations, scales = (self.layout.split(part) for part in hyper.constants)

        def proper(site: Site, components: int) -> dist.Distribution | None:
            name, flat = site["name"], site["fn"]
            if not is_improper(flat):
                return None
            if name == "weights":
                return dist.Dirichlet(jnp.ones(components))
            if self.layout.slices[name].start == self.traced.ranges.persistence:
                return dist.Beta(1.0, 1.0)
            normal = dist.Normal(locations[name], scales[name]).to_event(locations[name].ndim)
            if name in ("beta", "means"):  # these are stated for the values themselves, whatever their support
                return OnSupport(normal, flat.support)
            if name == "sds":
                return OnSupport(dist.LogNormal(locations[name], scales[name]), flat.support)
            return dist.TransformedDistribution(normal, biject_to(flat.support))

        def with_jacobian(data: ModelData, components: int) -> None:
            with handlers.trace() as trace:
                ReplacePriors(model, proper)(data, components)
            sites = tracing.parameter_sites(trace).items()
            volumes = [
                biject_to(s["fn"].support).log_abs_det_jacobian(free[n], s["value"]) for n, s in sites if free[n].size
            ]
            numpyro.factor("_jacobian", sum(map(jnp.sum, volumes)))

        return with_jacobian
