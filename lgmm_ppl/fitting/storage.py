"""A fit as JSON. The format is described in docs/input.md; a change to it needs a new version and a migration."""

import ast
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from lgmm_ppl.data.design import Coding
from lgmm_ppl.data.formula import version1
from lgmm_ppl.data.formula.expressions import check_functions
from lgmm_ppl.data.formula.grammar import called, label
from lgmm_ppl.data.formula.parser import parse_terms
from lgmm_ppl.data.formula.terms import Recipe
from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.description import USERS_LINK, Description
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.tables import Results
from lgmm_ppl.fitting.units import UnitLaw, no_units
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.model.spec import ModelSpec, model_spec
from lgmm_ppl.support.files import StrPath

FORMAT, VERSION = "lgmm-ppl fit", 4
_FACTORS = ("C", "ordered", "as.ordered")  # factor() is parsed as C()
Json: TypeAlias = Any  # nested lists and dicts


def to_json(results: Results, fitted: FittedModel) -> str:
    """Every key is written out here and in `_from_content`, so that renaming a field cannot change the format."""
    coding = fitted.coding
    content = {
        "coefficients": results.coefficients,
        "center_coefficients": results.center_coefficients,
        "mixture": results.mixture,
        "parameters": results.parameters,
        "centers": results.centers,
        "units": _units_content(results.units),
        "covariance": results.covariance,
        "loglik": results.loglik,
        "n_parameters": results.n_parameters,
        "converged": results.converged,
        "history": results.history,
        "notes": results.notes,
        "description": fitted.description,
        "coding": {
            "formula": coding.formula,
            "center": coding.center,
            "event_name": coding.event_name,
            "recipe": _recipe_content(coding.recipe),
            "column_means": coding.column_means,
            "column_sds": coding.column_sds,
            "extra_columns": coding.extra_columns,
            "event": coding.event,
            "rows_used": coding.rows_used,
            "rows_dropped": coding.rows_dropped,
            "missing": coding.missing,
            "center_recipe": coding.center_recipe and _recipe_content(coding.center_recipe),
            "center_matrix": coding.center_matrix,
            "unit": coding.unit,
            "periods": coding.periods,
            "lags": coding.lags,
            "has_unit_effect": coding.has_unit_effect,
        },
        "predictor": {
            "values": fitted.values,
            "shift": fitted.shift,
            "nodes": fitted.nodes,
            "masses": fitted.masses,
            "mean_falls": fitted.mean_falls,
            "unit_levels": fitted.unit_levels,
            "unit_nodes": fitted.unit_law.nodes,
            "unit_masses": fitted.unit_law.masses,
            "origin": fitted.origin,
        },
    }
    saved = {"format": FORMAT, "version": VERSION, **_encode(content)}
    return json.dumps(saved, allow_nan=False, ensure_ascii=False) + "\n"


def read(path: StrPath, model: Model | None, link: Link | None) -> tuple[Results, FittedModel]:
    try:
        raw = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not isinstance(raw, dict) or raw.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit.")
    if (version := raw.get("version", 0)) not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade lgmm-ppl."
        )
    try:
        content = _decode(raw)
        for migrate in (_from_version_1, _from_version_2, _from_version_3)[int(version) - 1 :]:
            content = migrate(content)
        return _from_content(content, model, link)
    except (LookupError, TypeError, ValueError, AttributeError, SyntaxError, RecursionError, FormulaicError) as error:
        raise InputError(f"Cannot load {path}: {error}") from error


def _from_content(content: Json, model: Model | None, link: Link | None) -> tuple[Results, FittedModel]:
    results = Results(
        **{key: content[key] for key in ("coefficients", "center_coefficients", "mixture", "parameters", "centers")},
        **{key: content[key] for key in ("covariance", "loglik", "n_parameters", "converged", "history", "notes")},
        units=_units(content["units"]),
    )
    saved, description = content["coding"], content["description"]
    as_saved = ("formula", "center", "event_name", "column_means", "column_sds", "extra_columns", "event")
    coding = Coding(
        **{key: saved[key] for key in (*as_saved, "rows_used", "rows_dropped", "missing", "center_matrix")},
        **{key: saved[key] for key in ("unit", "periods", "lags", "has_unit_effect")},
        period=description["period"],
        period_order=description["period_order"] or (),
        recipe=_recipe(saved["recipe"]),
        center_recipe=saved["center_recipe"] and _recipe(saved["center_recipe"]),
        known_se=description["known_se"],
        cuts=description["cuts"],
    )
    predictor = content["predictor"]
    return results, FittedModel(
        description,
        coding,
        _spec(description, model, link),
        **{
            key: predictor[key] for key in ("values", "shift", "nodes", "masses", "mean_falls", "unit_levels", "origin")
        },
        unit_law=UnitLaw(predictor["unit_nodes"], predictor["unit_masses"]),
    )


def _units_content(units: pd.DataFrame) -> Json:
    labels = [units.index.get_level_values(level).tolist() for level in (0, 1)]
    return {"names": list(units.index.names), "labels": labels, "table": units.reset_index(drop=True)}


def _units(saved: Json) -> pd.DataFrame:
    return saved["table"].set_axis(pd.MultiIndex.from_arrays(saved["labels"], names=saved["names"]))


def _recipe_content(recipe: Recipe) -> Json:
    return {
        "terms": recipe.terms.text,
        "names": recipe.names,
        "types": recipe.types,
        "levels": recipe.levels,
        "states": recipe.states,
    }


def _recipe(saved: Json) -> Recipe:
    terms = parse_terms(saved["terms"])
    check_functions(*terms.expressions)
    return Recipe(terms, *(saved[key] for key in ("names", "types", "levels", "states")))


def _from_version_1(content: Json) -> Json:
    """Version 1 had no centre terms, cuts or known errors, and another formula language."""
    saved, centers = content["coding"], content["centers"]
    outcome = saved["formula"].partition("~")[0].strip().replace("`", "")
    coding = {"center": centers.index.name, "event_name": outcome}
    coding["recipe"] = _recipe_content(version1.migrated(saved["formula"], saved["recipe"]))
    return content | {
        "center_coefficients": content["coefficients"].iloc[:0],
        "description": content["description"] | {"center_terms": None, "cuts": None, "known_se": None},
        "predictor": content["predictor"] | {"mean_falls": False},
        "coding": saved | coding | {"center_recipe": None, "center_matrix": np.zeros((len(centers), 0))},
    }


def _from_version_2(content: Json) -> Json:
    """Version 2 had no units or periods, and its factor() kept a contrast that R's forgets."""
    recipes = {
        key: _keeping_contrasts(saved) for key in ("recipe", "center_recipe") if (saved := content["coding"][key])
    }
    no_effect = {"unit_levels": np.zeros(0), "unit_nodes": np.zeros(1), "unit_masses": np.ones(1), "origin": 0.0}
    return content | {
        "units": _units_content(no_units()),
        "description": content["description"] | {"period": None},
        "coding": content["coding"] | recipes | {"unit": None, "periods": (), "lags": (), "has_unit_effect": False},
        "predictor": content["predictor"] | no_effect,
    }


def _from_version_3(content: Json) -> Json:
    """Version 3 had no stated order of periods, fixed values, start, subset or marks of missing values."""
    return content | {
        "description": content["description"] | dict.fromkeys(["period_order", "fixed", "start", "subset", "missing"])
    }


def _keeping_contrasts(recipe: Json) -> Json:
    nodes = (node for expression in parse_terms(recipe["terms"]).expressions for node in ast.walk(expression))
    names = [label(node) for node in nodes if isinstance(node, ast.Call) and called(node) in _FACTORS]
    states = recipe["states"]
    return recipe | {"states": states | {name: states.get(name, {}) | {"keeps_contrast": True} for name in names}}


def _spec(description: Description, model: Model | None, link: Link | None) -> ModelSpec | None:
    """Priors play no part in prediction."""
    if (model is not None and not description["model"]) or (link is not None and description["link"] != USERS_LINK):
        raise InputError("it was not fitted with a function of your own, so none can be passed.")
    if description["model"]:
        return None if model is None else model_spec("bernoulli", None, model, None, None)
    if description["link"] == USERS_LINK and link is None:
        return None
    return model_spec(
        str(description["family"]),
        link or description["link"],
        None,
        None,
        description["component_df"],
        bool(description["known_se"]),
    )


def _encode(value: Json) -> Json:
    """Plain JSON. What JSON lacks is an object whose one key, beginning with $, names its type."""
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, j].tolist() for j in range(value.shape[1])]
        return {
            "$table": _encode(
                {
                    "index_name": value.index.name,
                    "index": value.index.tolist(),
                    "names": list(value),
                    "columns": columns,
                }
            )
        }
    if isinstance(value, np.ndarray):
        return {"$array": _encode(value.tolist())}
    if isinstance(value, np.generic):
        return _encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, tuple):
        return {"$tuple": _encode(list(value))}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item) for key, item in value.items()}
        return {"$pairs": [_encode(list(pair)) for pair in value.items()]}
    return value


def _table(content: Json) -> pd.DataFrame:
    index = pd.Index(content["index"], name=content["index_name"])
    return pd.DataFrame(dict(enumerate(content["columns"])), index).set_axis(content["names"], axis=1)


_TYPES: dict[str, Callable[[Json], object]] = {
    "$table": _table,
    "$array": lambda v: np.array(v, float),
    "$float": float,
    "$tuple": tuple,
    "$pairs": dict,
}


def _decode(value: Json) -> Json:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    decoded = {key: _decode(item) for key, item in value.items()}
    tag = next(iter(decoded), "")
    return _TYPES[tag](decoded[tag]) if tag.startswith("$") else decoded
