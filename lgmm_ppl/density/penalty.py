"""Chen and Li's penalty, which keeps a component's variance away from zero."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from numpyro import handlers

from lgmm_ppl.density.model import Model, ModelData


class Penalty(NamedTuple):
    strength: Any  # a_n
    pilots: Any  # (components,) variances


def penalized(model: Model, penalty: Penalty) -> Model:
    def with_penalty(data: ModelData, components: int) -> None:
        with handlers.trace() as sites:
            model(data, components)
        ratio = penalty.pilots / sites["sds"]["value"] ** 2
        numpyro.factor("variance_penalty", -penalty.strength * jnp.sum(ratio - jnp.log(ratio) - 1))

    return with_penalty
