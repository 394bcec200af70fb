"""The model and options of a fit as plain data, for printing and saving."""

import dataclasses
from typing import TypeAlias

from lgmm_ppl.data.design import Coding
from lgmm_ppl.data.files.sources import READING
from lgmm_ppl.data.options import DataOptions
from lgmm_ppl.estimation.estimate import Settings
from lgmm_ppl.fitting.options import OPTION_NAMES, Option
from lgmm_ppl.model.spec import ModelSpec

USERS_LINK = "user's link"
# By name: the options as they were used, and what the site "dispersion" means. With a user's model, the family and
# the link are None. These keys are part of the saved format and of summary.json.
Description: TypeAlias = dict[str, Option]
DESCRIBED = (*(name for name in OPTION_NAMES if name not in (*READING, "event")), "dispersion")


def describe(spec: ModelSpec, settings: Settings, coding: Coding) -> Description:
    stated = vars(coding.options) | vars(settings)
    stated |= {name: stated[name] or None for name in ("period_order", "missing")}
    stated |= {name: dict(stated[name]) or None for name in ("start", "fixed")}
    stated |= {
        "family": spec.family,
        "link": USERS_LINK if callable(spec.link) else spec.link,
        "model": None if spec.model is None else getattr(spec.model, "__name__", "user's model"),
        "component_df": spec.component_df,
        "dispersion": spec.builtin.dispersion if spec.family else None,
        "priors": spec.priors.describe(),
        "center_terms": coding.center_recipe.terms.text if coding.center_recipe else None,
    }
    return {name: stated[name] for name in DESCRIBED}


def link_name(spec: ModelSpec | None) -> str | None:
    """A user's link goes by its function's name, if it has one."""
    link = spec.link if spec else None
    if not callable(link):
        return link
    name = getattr(link, "__name__", "")
    return name if name.isidentifier() else USERS_LINK


def data_options(description: Description) -> DataOptions:
    """Those that a saved fit had."""
    names = [field.name for field in dataclasses.fields(DataOptions)]
    return DataOptions(**{name: description[name] for name in names if name in DESCRIBED})


def in_words(formula: str, about: Description) -> str:
    """One line, of what is not a default."""
    keys = ("component_df", "penalty", "center_terms", "known_se", "period", "fixed", "subset")
    model = about["model"] or f"{about['family']} ({about['link']})"
    options = [f"{key} {about[key]}" for key in keys if about[key] is not None]
    priors = [f"{site} ~ {prior}" for site, prior in about["priors"].items()]
    return "; ".join([formula, model, *options, *priors])
