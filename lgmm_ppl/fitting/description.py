"""The model and options of a fit as plain data, for printing and saving."""

from typing import TypedDict

import numpy as np
import numpyro.distributions as dist

from lgmm_ppl.data.design import Coding
from lgmm_ppl.estimation.estimate import Settings
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.model.spec import ModelSpec

USERS_LINK = "user's link"


class Description(TypedDict):
    """These keys are part of the saved format and of summary.json."""

    family: str | None  # None with a user's model, as is the link
    link: str | None
    model: str | None  # the name of a user's model
    component_df: float | None
    dispersion: str | None  # what that site means
    priors: dict[str, str]
    starts: int
    seed: int
    penalty: float | None
    pilot: float | None
    method: str
    se: str
    center_terms: str | None
    cuts: tuple[float, ...] | None
    known_se: str | None
    period: str | None
    period_order: tuple[str, ...] | None
    fixed: dict[str, float] | None
    start: dict[str, float] | None
    subset: str | None
    missing: tuple[str, ...] | None


def describe(spec: ModelSpec, settings: Settings, coding: Coding) -> Description:
    return Description(
        family=spec.family,
        link=USERS_LINK if callable(spec.link) else spec.link,
        model=None if spec.model is None else getattr(spec.model, "__name__", "user's model"),
        component_df=spec.component_df,
        dispersion=spec.builtin.dispersion if spec.family else None,
        priors={site: _describe_prior(prior) for site, prior in spec.stated},
        starts=settings.starts,
        seed=settings.seed,
        penalty=settings.penalty,
        pilot=settings.pilot,
        method=settings.method,
        se=settings.se,
        center_terms=coding.center_recipe.terms.text if coding.center_recipe else None,
        cuts=coding.cuts,
        known_se=coding.known_se,
        period=coding.period,
        period_order=coding.period_order or None,
        fixed=dict(settings.fixed) or None,
        start=dict(settings.start) or None,
        subset=coding.subset,
        missing=coding.marks or None,
    )


def in_words(formula: str, about: Description) -> str:
    """One line, of what is not a default."""
    stated = (
        key
        for key in ("component_df", "penalty", "center_terms", "known_se", "period", "fixed", "subset")
        if dict(about)[key] is not None
    )
    parts = [
        formula,
        about["model"] or f"{about['family']} ({about['link']})",
        *(f"{key} {dict(about)[key]}" for key in stated),
    ]
    return "; ".join([*parts, *(f"{site} ~ {prior}" for site, prior in about["priors"].items())])


def _describe_prior(prior: Prior) -> str:
    if not isinstance(prior, dist.Distribution):
        return "a function of the number of components"
    stated = {name: vars(prior)[name] for name in prior.arg_constraints if name in vars(prior)}
    return f"{type(prior).__name__}({', '.join(f'{name}={np.asarray(v).tolist()}' for name, v in stated.items())})"
