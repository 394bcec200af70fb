"""The alternatives that `lgmm sensitivity` compares: a default set, or those of a TOML file."""

import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

from lgmm_ppl.analysis import DEFAULTS, chosen_fit, simpler_fit
from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.errors import InputError, NeedsSampling, listing
from lgmm_ppl.fitting.options import Option
from lgmm_ppl.fitting.prior_text import parse_priors
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.sensitivity import ALTERNATIVE_OPTIONS, Plan, Sensitivity, compared, planned
from lgmm_ppl.support.executors import Executor
from lgmm_ppl.support.limits import CENTERS_PER_COMPONENT

Alternatives = dict[str, dict[str, Option]]
BASELINE = "as given"
# Both are choices
_HEAVY_DF = 4.0
_STRONG_PENALTY = 1.0


def study_of(
    formula: str, data: Data, alternatives: Alternatives, shared: Mapping[str, Option], executor: Executor | None
) -> Sensitivity:
    """A command shows its warnings only at the end, so it refuses an alternative whose options are at fault."""
    return compared(_plans(formula, data, alternatives, shared), {}, list(alternatives), executor)


def _plans(formula: str, data: Data, alternatives: Alternatives, shared: Mapping[str, Option]) -> dict[str, Plan]:
    shared = dict(shared)
    fdr = shared.pop("fdr", DEFAULTS["fdr"])
    higher_is = shared.pop("higher_is", None)
    plans, errors = planned(formula, data, alternatives, shared, fdr=fdr, higher_is=higher_is)
    if BASELINE in errors:
        raise InputError(errors[BASELINE])
    if errors:
        raise InputError(" ".join(f"The alternative {name!r} cannot be run: {error}" for name, error in errors.items()))
    return plans


def default_alternatives(
    formula: str, data: Data, shared: Mapping[str, Option], executor: Executor | None
) -> tuple[Alternatives, tuple[str, ...]]:
    """With the notes of the tests that chose their number of components."""
    _, table, options, settings, _ = _plans(formula, data, {BASELINE: {}}, shared)[BASELINE]
    try:
        fit, selection = chosen_fit(formula, table, options, settings, executor)
    except NeedsSampling:
        if options.model.model:
            raise InputError(
                "This model can only be sampled, so it has no default alternatives. Give --alternatives."
            ) from None
        fit, selection = simpler_fit(formula, table, options, settings, executor)
    return _around(fit, options.model.priors or {}), selection.notes if selection else ()


def _around(fit: Fit, priors: Mapping[str, Option]) -> Alternatives:
    """One change at a time from the fit, whose number of components they keep. What cannot matter is left out."""
    spec = view_of(fit).estimate.likelihood.spec
    gaussian = view_of(fit).estimate.gaussian
    count = fit.components
    changes: dict[str, dict[str, Option]] = {BASELINE: {}}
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
    largest = np.abs([gaussian.sd, *view_of(fit).values["beta"]]).max()
    slope, sd = (float(f"{value:.2g}") for value in (largest, gaussian.sd))
    changes["tight priors"] = {"priors": dict(priors) | {"beta": dist.Normal(0, slope), "sds": dist.HalfNormal(sd)}}
    if len(fit.centers) >= CENTERS_PER_COMPONENT * (count + 1):
        changes["one more component"] = {"components": count + 1, "null": None}
    return {name: {"components": count, "bootstrap": 0, **options} for name, options in changes.items()}


def read_alternatives(
    path: Path, shared: Mapping[str, Option], load_model: Callable[[str], object]
) -> dict[str, dict[str, Option]]:
    """Each table of the file is one alternative. The command's own model comes first, unless an empty table is it."""
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not content or not all(isinstance(table, dict) for table in content.values()):
        raise InputError(f'{path} must hold one table for each alternative, as in [probit] and then link = "probit".')
    found: dict[str, dict[str, Option]] = {} if {} in content.values() else {BASELINE: {}}
    for name, table in content.items():
        found[name] = options = {key.replace("-", "_"): value for key, value in table.items()}
        if unknown := [key for key in options if key not in ALTERNATIVE_OPTIONS]:
            raise InputError(
                f"[{name}] in {path} has {listing(unknown)}. The options are {listing(ALTERNATIVE_OPTIONS, 30)}."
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
