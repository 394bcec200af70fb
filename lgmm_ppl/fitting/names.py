"""Parameters by name. A name is a label of `Fit.covariance`, and a value given by one is on the user's scale."""

import dataclasses
import difflib
import re
from collections.abc import Collection, Iterable, Mapping

import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.data.design import Coding
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import NamedPrior, Prior, Priors
from lgmm_ppl.model.scale import Entry, Scale


def scale_of(coding: Coding, is_additive: bool, by_component: tuple[str, ...] = MIXTURE_SITES) -> Scale:
    """Only a model that adds gamma to X @ beta lets gamma absorb the columns' means."""
    centering = coding.column_means / coding.column_sds
    return Scale(
        column_sds=coding.column_sds,
        centering=centering if is_additive else 0 * centering,
        center_matrix=coding.center_matrix,
        terms=coding.names,
        by_component=by_component,
    )


def scale_of_estimate(coding: Coding, estimate: Estimate, components: int | None = None) -> Scale:
    traced = estimate.likelihood.traced
    return scale_of(coding, traced.structure.additive, traced.by_component(components or estimate.components))


def is_of_mixture(name: str) -> bool:
    return bool(re.fullmatch(r"(weight|mean|sd)\[\d+\]", name))


def check_names(option: str, names: Iterable[object], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        close = difflib.get_close_matches(str(unknown[0]), list(known), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"{option}: there is no site or parameter {listing(unknown)}.{hint} There are {listing(known, 30)}."
        )


def resolved(priors: Priors, scale: Scale, shapes: Mapping[str, tuple[int, ...]]) -> Priors:
    """With each prior that names a parameter, and not a site, turned into one on an entry of its site."""
    known = scale.names(shapes)
    check_names("priors", dict(priors.stated), [*dict.fromkeys([*shapes, *known])])
    by_site = {}
    named = []
    for name, prior in priors.stated:
        if name in shapes and name in scale.terms:
            raise InputError(f"priors: {name!r} is both a site and a term. Write the term as I({name}).")
        if name in shapes:
            by_site[name] = prior
            continue
        entry = known[name]
        _check_named(name, prior, entry, scale, components=shapes["means"][0])
        if entry.site == "sds":
            by_site["sds"] = prior
        elif entry.site == "means":
            named.append(NamedPrior("means", None, prior, centering=tuple(scale.centering)))
        else:
            named.append(NamedPrior(entry.site, entry.place, prior, scale=float(scale.to_model(entry, 1.0, {}))))
    return dataclasses.replace(priors, by_site=tuple(sorted(by_site.items())), named=tuple(named))


def _check_named(name: str, prior: Prior, entry: Entry, scale: Scale, components: int) -> None:
    if not isinstance(prior, dist.Distribution) or prior.shape():
        raise InputError(f"priors: {name!r} is one number, so it needs a distribution of one number.")
    if entry.site == "weights" or (entry.site in scale.by_component and components > 1):
        raise InputError(
            f"priors: components are numbered only after the fit, so {name!r} cannot have its own prior. Put one "
            f"on the site {entry.site!r}."
        )
    if entry.site != "sds" and prior.support is not constraints.real:
        raise InputError(f"priors: the prior on {name!r} must be on the whole line, as a Normal or StudentT is.")
