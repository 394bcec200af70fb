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
    locations = layout.join(gaussian.integral.parameterization.layout.split(gaussian.integral.position))
    scales = np.full(layout.size, 2.0)
    for site, location, scale in (
        ("beta", 0, 2.5 * max(one_row, s, *np.abs(beta))),
        ("means", m, 3 * s),
        ("sds", np.log((0.7 if estimate.components > 1 else 1.0) * s), 0.6 if estimate.components > 1 else 1.0),
    ):
        locations[layout.slices[site]], scales[layout.slices[site]] = location, scale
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
