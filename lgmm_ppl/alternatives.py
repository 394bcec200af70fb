"""The alternatives that `lgmm sensitivity` compares: a default set, or those of a TOML file."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.fitting.prior_text import parse_priors
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.sensitivity import Alternative
from lgmm_ppl.support.limits import CENTERS_PER_COMPONENT

BASELINE = "as given"
_HEAVY_DF, _STRONG_PENALTY = 4.0, 1.0  # both are choices


def default_alternatives(fit: Fit) -> dict[str, dict[str, Any]]:
    """One change at a time from the fit, whose number of components they keep. What cannot matter is left out."""
    spec, gaussian, count = estimate_of(fit).likelihood.spec, estimate_of(fit).gaussian, fit.components
    changes: dict[str, dict[str, Any]] = {BASELINE: {}}
    if spec.model is None and spec.builtin.kind == "binary":
        link = "logit" if spec.link == "probit" else "probit"
        changes[f"{link} link"] = {"link": link}
    if spec.model is None:
        is_heavy = spec.component_df is not None
        changes["Gaussian components" if is_heavy else "heavy-tailed components"] = {
            "component_df": None if is_heavy else _HEAVY_DF
        }
    if count > 1:
        changes["strong penalty"] = {"penalty": _STRONG_PENALTY}
    # On the data's own scale, as the default priors are, but several times tighter
    slope, sd = (
        float(f"{value:.2g}") for value in (np.abs([gaussian.sd, *model_of(fit).values["beta"]]).max(), gaussian.sd)
    )
    changes["tight priors"] = {
        "priors": dict(spec.stated) | {"beta": dist.Normal(0, slope), "sds": dist.HalfNormal(sd)}
    }
    if len(fit.centers) >= CENTERS_PER_COMPONENT * (count + 1):
        changes["one more component"] = {"components": count + 1, "null": None}
    return {name: {"components": count, "bootstrap": 0, **options} for name, options in changes.items()}


def read_alternatives(
    path: Path, shared: Mapping[str, Any], load_model: Callable[[str], object]
) -> dict[str, dict[str, Any]]:
    """Each table of the file is one alternative. The command's own model comes first, unless an empty table is it."""
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not content or not all(isinstance(table, dict) for table in content.values()):
        raise InputError(f'{path} must hold one table for each alternative, as in [probit] and then link = "probit".')
    found: dict[str, dict[str, Any]] = {} if {} in content.values() else {BASELINE: {}}
    for name, table in content.items():
        found[name] = options = {key.replace("-", "_"): value for key, value in table.items()}
        if unknown := [key for key in options if key not in Alternative.__annotations__]:
            raise InputError(
                f"[{name}] in {path} has {listing(unknown)}. "
                f"The options are {listing(Alternative.__annotations__, 30)}."
            )
        if not isinstance(priors := options.get("priors", {}), dict):
            raise InputError(f'In [{name}], write priors as a table: priors = {{ beta = "Normal(0, 1)" }}.')
        if priors:
            options["priors"] = shared.get("priors", {}) | parse_priors(
                f"{site}={text}" for site, text in priors.items()
            )
        for key in ("model", "link"):
            if ".py:" in str(options.get(key)):
                options[key] = load_model(str(path.parent / options[key]))
    return found
