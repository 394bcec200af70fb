"""Chen and Li's penalty, which keeps a component's variance away from zero."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro

from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.sites import Recorded
from lgmm_ppl.support.compilation import Array


class Penalty(NamedTuple):
    """Its numbers."""

    strength: float  # a_n
    pilots: Array  # (components,) variances


def penalized(model: Model, penalty: Penalty) -> Model:
    """The model with the penalty of section 3 as a factor.

    sum_c p_n(sigma_c^2), where p_n(s) = -a_n (sigma_pilot^2 / s + log(s / sigma_pilot^2) - 1)
    """

    def with_penalty(data: ModelData, components: int) -> None:
        with Recorded() as sites:
            model(data, components)
        ratio = penalty.pilots / sites["sds"]["value"] ** 2
        numpyro.factor("variance_penalty", -penalty.strength * jnp.sum(ratio - jnp.log(ratio) - 1))

    return with_penalty
