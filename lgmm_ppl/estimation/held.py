"""The maximum with some parameters held at given values, for `fixed` and for profiles.

A parameter is held by a normal factor that is thousands of times narrower than its standard error. That works for any
function of the sites, such as the mean of the lowest component on the user's scale, and its numbers are arguments of
the compiled code.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import biject_to, transforms

from lgmm_ppl.estimation.estimate import GaussianFit
from lgmm_ppl.estimation.newton import Solution
from lgmm_ppl.estimation.profile import Profile, ascend
from lgmm_ppl.likelihood.integral import Integral, integrate
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.priors import base_support
from lgmm_ppl.model.scale import Scale, stacked
from lgmm_ppl.model.sites import Recorded, Site
from lgmm_ppl.support.compilation import Kernel, compiled

_WIDTH = 1e-4  # of the factor, in standard errors; a choice


class Holds(NamedTuple):
    """Arrays run over the parameters in the order of `Fit.covariance`, each on the scale of its `link`."""

    targets: np.ndarray
    precisions: np.ndarray  # 0 for a free parameter
    scale: Scale


def link(site: Site) -> transforms.Transform:
    """From the whole line to the range of one of the site's values."""
    if site["name"] == "weights":
        return transforms.SigmoidTransform()
    found = biject_to(base_support(site["fn"]))
    return transforms.IdentityTransform() if site["name"] in ("beta", "means") or found.domain.event_dim else found


def _linked(trace: tracing.Trace, holds: Holds) -> jax.Array:
    """The parameters on the user's scale, each through its link."""
    sites = tracing.parameter_sites(trace)
    values = holds.scale.to_user({name: jnp.asarray(site["value"]) for name, site in sites.items()})
    linked = {name: link(sites[name]).inv(value) for name, value in values.items()}
    if len(values["weights"]) == 1:  # the only weight is 1, whose logit is infinite
        linked["weights"] = jnp.zeros(1)
    return stacked(linked)


class Held(Parameterization):
    """The model with those factors. `hyper.constants` is `Holds`."""

    def wrap(self, model: Model, free: tracing.Sites, hyper: Hyperparameters) -> Model:
        def held(data: ModelData, components: int) -> None:
            with Recorded() as trace:
                model(data, components)
            holds: Holds = hyper.constants
            gaps = jnp.where(holds.precisions > 0, _linked(trace, holds) - holds.targets, 0)
            numpyro.factor("_held", -(holds.precisions @ gaps**2) / 2)

        return held

    def kinks(self, hyper: Hyperparameters) -> np.ndarray:
        return super().kinks(
            hyper._replace(constants=hyper.constants._replace(precisions=0 * hyper.constants.precisions))
        )

    @functools.cached_property
    def linked(self) -> Kernel:
        """From a position and `Hyperparameters` to the parameters on their links' scales, and their Jacobian."""

        def values(position: jax.Array, hyper: Hyperparameters) -> tuple[jax.Array, jax.Array]:
            return (_linked(self.trace(position, hyper), hyper.constants),) * 2

        return compiled(lambda *at: jax.jacfwd(values, has_aux=True)(*at)[::-1], runs_often=False)


def linked_at(at: Integral, holds: Holds) -> tuple[np.ndarray, np.ndarray]:
    held = Held.of(at.parameterization.traced, at.parameterization.components)
    return held.linked(at.position, at.hyper._replace(constants=holds))


def tight_precisions(top: Profile, gaussian: GaussianFit, holds: Holds) -> np.ndarray:
    """For each parameter, if it is to be held. They come from the errors that the Hessian's diagonal implies."""
    large_steps = np.concatenate([gaussian.theta_scale, top.space.scale])
    variances = 1 / (np.abs(np.diag(top.quick_hessian)) + large_steps**-2)
    return 1 / (_WIDTH**2 * linked_at(top.integral, holds)[1] ** 2 @ variances + 1e-300)


def held_maximum(
    near: Profile, gaussian: GaussianFit, holds: Holds, tolerance: float, start: np.ndarray | None = None
) -> Solution[Profile]:
    """From a position, or else from a nearby maximum."""
    at = near.integral
    held = Held.of(at.parameterization.traced, at.parameterization.components)
    hyper = at.hyper._replace(constants=holds)
    position = (at.position if start is None else start).copy()
    size = held.theta_size
    values, jacobian = held.linked(position, hyper)
    # Each step in theta costs a pass over the rows, so its held entries start at their values.
    own = (holds.precisions > 0) & ~jacobian[:, size:].any(axis=1)
    position[:size] += np.linalg.lstsq(jacobian[own, :size], (holds.targets - values)[own])[0] if own.any() else 0
    first = integrate(at.curves, held, hyper, at.position, at.grid).moved(position)
    return ascend(first, near.space, gaussian.theta_scale, tolerance)
