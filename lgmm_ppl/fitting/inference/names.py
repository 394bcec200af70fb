"""Parameters by name. A name is a label of `Fit.covariance`, and a value given by one is on the user's scale."""

import dataclasses
import difflib
import math
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.data.design import Coding
from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.model.coefficients import SEEN
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import NamedPrior
from lgmm_ppl.model.spec import ModelSpec


class Entry(NamedTuple):
    site: str
    place: int  # in the flattened site. For the mixture's sites, among the components by rising mean


def entries(terms: Iterable[str], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Entry]:
    """By name, in the order of the fit's tables. `shapes` are those of the sites' values."""
    found = {term: Entry("beta", j) for j, term in enumerate(terms)}
    for site in (*MIXTURE_SITES, *sorted(set(shapes) - {"beta", SEEN, *MIXTURE_SITES})):
        stem = site.removesuffix("s") if site in MIXTURE_SITES else site
        found |= {f"{stem}[{j + 1}]" if shapes[site] else stem: Entry(site, j) for j in range(math.prod(shapes[site]))}
    return found


def is_of_mixture(name: str) -> bool:
    return bool(re.fullmatch(r"(weight|mean|sd)\[\d+\]", name))


def centering(coding: Coding, additive: bool) -> np.ndarray:
    """gamma on the user's scale is the model's gamma less beta @ centering."""
    return coding.column_means / coding.column_sds * additive


def check_names(option: str, names: Iterable[object], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        close = difflib.get_close_matches(str(unknown[0]), list(known), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"{option}: there is no site or parameter {listing(unknown)}.{hint} There are {listing(known, 30)}."
        )


def checked_values(option: str, values: Mapping[str, float] | None) -> tuple[tuple[str, float], ...]:
    if not isinstance(values or {}, Mapping):
        raise InputError(f"{option} must map parameters' names to numbers, as in {{'sd[1]': 0.3}}.")
    for name, value in (values or {}).items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{option}: the value of {name!r} must be a finite number, not {value!r}.")
    return tuple((name, float(value)) for name, value in (values or {}).items())


def with_priors_placed(
    spec: ModelSpec, coding: Coding, shapes: Mapping[str, tuple[int, ...]], components: int, additive: bool
) -> ModelSpec:
    """With each prior that names a parameter, and not a site, turned into one on an entry of its site."""
    known, by_site, named = entries(coding.names, shapes), {}, []
    check_names("priors", dict(spec.priors), [*dict.fromkeys([*shapes, *known])])
    for name, prior in spec.priors:
        if name in shapes and name in coding.names:
            raise InputError(f"priors: {name!r} is both a site and a term. Write the term as I({name}).")
        if name in shapes:
            by_site[name] = prior
            continue
        site, place = known[name]
        if not isinstance(prior, dist.Distribution) or prior.shape():
            raise InputError(f"priors: {name!r} is one number, so it needs a distribution of one number.")
        if site in MIXTURE_SITES and (components > 1 or site == "weights"):
            raise InputError(
                f"priors: components are numbered only after the fit, so {name!r} cannot have its own prior. Put one "
                f"on the site {site!r}."
            )
        if site == "sds":
            by_site[site] = prior
        elif prior.support is not constraints.real:
            raise InputError(f"priors: the prior on {name!r} must be on the whole line, as a Normal or StudentT is.")
        elif site == "means":
            named.append(NamedPrior(site, None, prior, 1.0, tuple(centering(coding, additive))))
        else:
            named.append(NamedPrior(site, place, prior, float(coding.column_sds[place]) if site == "beta" else 1.0))
    return dataclasses.replace(
        spec, priors=tuple(sorted(by_site.items())), named_priors=tuple(named), stated=spec.priors
    )
