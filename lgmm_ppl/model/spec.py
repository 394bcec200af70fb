"""Which model the user asked for."""

import dataclasses
import pickle
from collections.abc import Mapping
from dataclasses import dataclass

import cloudpickle
import numpyro.distributions as dist

from lgmm_ppl.errors import InputError, check_between, check_choice
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import FAMILIES, KNOWN_ERRORS, Family, Link, Tally
from lgmm_ppl.model.glmm import glmm
from lgmm_ppl.model.priors import Prior, Priors
from lgmm_ppl.model.sites import WholeShapes

_FAMILY_OF_RESPONSE = {"cbind": "binomial", "Surv": "survival"}


@dataclass(frozen=True)
class ModelSpec:
    """Hashable, so that equal requests share compiled code. With a user's `model`, family and link are None."""

    family: str | None = None
    link: Link | None = None
    component_df: float | None = None
    known_se: bool = False
    model: Model | None = None
    priors: Priors = Priors()

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (cloudpickle.dumps(vars(self)),)  # pickle alone cannot carry a lambda or a notebook's model

    @property
    def builtin(self) -> Family:
        return KNOWN_ERRORS if self.known_se else FAMILIES[str(self.family)]

    @property
    def tally(self) -> Tally:
        return self.builtin.tally if self.model is None else Tally()

    def bare_function(self) -> Model:
        """With the priors that the model itself declares."""
        if self.model is None:
            return glmm(self.builtin, self.link or "", self.component_df)
        return WholeShapes(self.model)

    def function(self) -> Model:
        return self.priors.apply(self.bare_function())

    def with_priors(self, priors: Priors) -> "ModelSpec":
        return dataclasses.replace(self, priors=priors)

    def without_numbers(self) -> "ModelSpec":
        return self.with_priors(self.priors.without_numbers(is_builtin=self.model is None))

    @property
    def runs_users_code(self) -> bool:
        has_prior_function = any(not isinstance(prior, dist.Distribution) for _, prior in self.priors.by_site)
        return callable(self.model) or callable(self.link) or has_prior_function


def _unpickled(fields: bytes) -> ModelSpec:
    return ModelSpec(**pickle.loads(fields))


@dataclass(frozen=True)
class ModelOptions:
    """The options that choose the model. `lgmm.fit` describes them."""

    family: str = "bernoulli"
    link: Link | None = None
    model: Model | None = None
    priors: Mapping[str, Prior] | None = None
    component_df: float | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        Priors.of(self.priors)
        if self.component_df is not None:
            check_between("component_df", self.component_df, 2, float("inf"))
        if self.model is None:
            return
        if not callable(self.model):
            raise InputError(f"model must be a function model(data, components), not {type(self.model).__name__}.")
        if self.link is not None or self.component_df is not None:
            raise InputError("With model=, the link and the components are written in the model. Leave them out.")

    def spec(self, response: str | None = None, has_known_errors: bool = False) -> ModelSpec:
        """`response` is the function on the left of the formula, which may imply the family."""
        priors = Priors.of(self.priors)
        if self.model is not None:
            return ModelSpec(model=self.model, priors=priors)
        family = self.family
        if family == "bernoulli":
            family = _FAMILY_OF_RESPONSE.get(str(response), family)
        if has_known_errors and family != "gaussian":
            raise InputError("known_se needs family='gaussian'. A model of your own can read that column itself.")
        links = FAMILIES[family].links
        if self.link is not None and not callable(self.link):
            check_choice(f"The link of the {family} family", self.link, links)
        link = self.link or next(iter(links))
        return ModelSpec(family, link, self.component_df, known_se=has_known_errors, priors=priors)
