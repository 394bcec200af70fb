"""Which model the user asked for."""

import dataclasses
import pickle
from collections.abc import Mapping
from dataclasses import dataclass

import cloudpickle
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.errors import InputError, check_between, check_choice
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import FAMILIES, KNOWN_ERRORS, Family, Link, Tally
from lgmm_ppl.model.glmm import glmm
from lgmm_ppl.model.priors import NamedPrior, Prior, base_support, flat, is_plain, with_named_priors, with_priors


@dataclass(frozen=True)
class ModelSpec:
    """Hashable, so that equal requests share compiled code. With a user's `model`, family and link are None."""

    family: str | None
    link: Link | None
    component_df: float | None = None
    model: Model | None = None
    priors: tuple[tuple[str, Prior], ...] = ()
    known_se: bool = False
    named_priors: tuple[NamedPrior, ...] = ()
    stated: tuple[tuple[str, Prior], ...] = ()  # both kinds of prior, under the names that the user gave

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (cloudpickle.dumps(vars(self)),)  # pickle alone cannot carry a lambda or a notebook's model

    @property
    def builtin(self) -> Family:
        return KNOWN_ERRORS if self.known_se else FAMILIES[str(self.family)]

    @property
    def tally(self) -> Tally:
        return self.builtin.tally if self.model is None else Tally()

    def function(self) -> Model:
        model = self.model or glmm(self.builtin, self.link or "", self.component_df)
        return with_named_priors(with_priors(model, dict(self.priors)), self.named_priors)

    @property
    def plain_priors(self) -> dict[str, dist.Distribution]:
        """Those whose numbers compiled code takes as arguments."""
        return {site: prior for site, prior in self.priors if is_plain(prior)}

    def without_numbers(self) -> "ModelSpec":
        """With each plain prior reduced to its support. Priors that differ only in their numbers then share code."""
        kept = {site: prior for site, prior in self.priors if not is_plain(prior)}
        for site, prior in self.plain_priors.items():
            narrows_builtin = site in ("beta", "means") and prior.support is constraints.positive
            if self.model is not None or narrows_builtin:
                kept.update((site, same) for same in _FLAT if base_support(same) is prior.support)
        return dataclasses.replace(self, priors=tuple(sorted(kept.items())), stated=())

    @property
    def runs_users_code(self) -> bool:
        functions = [self.model, self.link, *(p for _, p in self.priors if not isinstance(p, dist.Distribution))]
        return any(map(callable, functions))


_FLAT = (flat(constraints.real), flat(constraints.positive))


def _unpickled(fields: bytes) -> ModelSpec:
    return ModelSpec(**pickle.loads(fields))


def model_spec(
    family: str,
    link: Link | None,
    model: Model | None,
    priors: Mapping[str, Prior] | None,
    component_df: float | None,
    known_se: bool = False,
) -> ModelSpec:
    check_choice("family", family, FAMILIES)
    if known_se and (family != "gaussian" or model is not None):
        raise InputError("known_se needs family='gaussian'. A model of your own can read that column itself.")
    stated = checked_priors(priors)
    if model is not None:
        if not callable(model):
            raise InputError(f"model must be a function model(data, components), not {type(model).__name__}.")
        if link is not None or component_df is not None:
            raise InputError("With model=, the link and the components are written in the model. Leave them out.")
        return ModelSpec(None, None, None, model, stated)
    links = FAMILIES[family].links
    if link is not None and not callable(link):
        check_choice(f"The link of the {family} family", link, links)
    if component_df is not None:
        check_between("component_df", component_df, 2, float("inf"))
    return ModelSpec(family, link or next(iter(links)), component_df, None, stated, known_se)


def checked_priors(priors: Mapping[str, Prior] | None) -> tuple[tuple[str, Prior], ...]:
    if not isinstance(priors or {}, Mapping) or not all(map(callable, (priors or {}).values())):
        raise InputError("priors must map sites or terms to NumPyro distributions, as in {'beta': dist.Normal(0, 1)}.")
    return tuple(sorted((priors or {}).items()))
