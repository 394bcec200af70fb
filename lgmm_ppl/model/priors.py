"""Replacing a model's priors from outside it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from lgmm_ppl.errors import InputError
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.glmm import Model

Site: TypeAlias = dict[str, Any]  # NumPyro's record of one statement of a model
# A distribution, or a function from the number of components to one
Prior: TypeAlias = dist.Distribution | Callable[[int], dist.Distribution]


class ReplacePriors(Messenger):
    """Give each latent site the distribution that `choose(site, components)` returns, if it returns one."""

    def __init__(self, model: Model, choose: Callable[[Site, int], dist.Distribution | None]) -> None:
        super().__init__(model)
        self.choose = choose

    def __call__(self, data: ModelData, components: int) -> object:
        self.components = components
        return super().__call__(data, components)

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and not site["is_observed"] and site["name"] != "gamma":
            site["fn"] = self.choose(site, self.components) or site["fn"]


def with_priors(model: Model, priors: Mapping[str, Prior]) -> Model:
    def choose(site: Site, components: int) -> dist.Distribution | None:
        if site["name"] not in priors:
            return None
        prior = priors[site["name"]]
        return _shaped(prior if isinstance(prior, dist.Distribution) else prior(components), site, components)

    return ReplacePriors(model, choose) if priors else model


def _shaped(prior: dist.Distribution, site: Site, components: int) -> dist.Distribution | None:
    name, shape = site["name"], site["fn"].shape()
    if name == "weights" and prior.support is not dist.constraints.simplex:
        raise InputError("The prior on 'weights' must be on the simplex, such as a Dirichlet.")
    if prior.shape() == shape:
        return prior
    if prior.shape() == ():
        return prior.expand(shape)
    if isinstance(prior, dist.Dirichlet) and np.ptp(np.asarray(prior.concentration)) == 0:
        return dist.Dirichlet(np.full(shape, np.asarray(prior.concentration)[0], float))
    if components == 1 and name != "beta":
        return None  # the one-component pilot fit goes without a prior that was written for a mixture
    raise InputError(
        f"The prior on {name!r} has shape {prior.shape()}, "
        f"but with {components} components the site has shape {shape}. "
        "Give a scalar prior, or a function from the number of components to a distribution."
    )


def unwrapped(distribution: dist.Distribution) -> dist.Distribution:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def is_improper(distribution: dist.Distribution) -> bool:
    base = unwrapped(distribution)
    return isinstance(base, dist.ImproperUniform) or (
        isinstance(base, dist.MaskedDistribution) and vars(base)["_mask"] is False
    )
