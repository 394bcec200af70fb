"""A fit as JSON. The format is described in docs/input.md; a change to it needs a new version and a migration."""

import ast
import json
import math
from collections.abc import Callable, Container, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from lgmm_ppl.data.design import Coding
from lgmm_ppl.data.formula import version1
from lgmm_ppl.data.formula.columns import ColumnType
from lgmm_ppl.data.formula.expressions import CONSTANTS, check_functions
from lgmm_ppl.data.formula.functions import SUMMARIES
from lgmm_ppl.data.formula.grammar import called, is_logical, label, names_in
from lgmm_ppl.data.formula.parser import parse_terms
from lgmm_ppl.data.formula.summaries import BY_CENTER
from lgmm_ppl.data.formula.terms import Recipe
from lgmm_ppl.data.formula.vectors import CATEGORICAL
from lgmm_ppl.errors import InputError, reason
from lgmm_ppl.fitting.description import DESCRIBED, USERS_LINK, Description, data_options
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.tables import Estimates, Results
from lgmm_ppl.fitting.units import UnitLaw, no_units
from lgmm_ppl.model.data import Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.spec import ModelOptions, ModelSpec
from lgmm_ppl.support.files import StrPath
from lgmm_ppl.support.threads import Later

FORMAT = "lgmm-ppl fit"
VERSION = 5
_FACTORS = ("C", "ordered", "as.ordered")  # factor() is parsed as C()
# What each function takes from the fit's rows. Without it, the function would take it from the new rows.
_SPLINE = ("knots", "lower_bound", "upper_bound")
_CONSTANTS = {
    "bs": _SPLINE,
    **dict.fromkeys(("ns", "cr", "cc"), (*_SPLINE, "constraints")),
    "poly": ("alpha", "norms2"),
    **dict.fromkeys(("scale", "center"), ("center", "scale")),
    **dict.fromkeys((*SUMMARIES, "quantile"), ("value",)),
}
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
            "cases": coding.cases,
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
        raise InputError(f"Cannot read {path}: {reason(error)}.") from None
    if not isinstance(raw, dict) or raw.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit, whose key 'format' would be {FORMAT!r}.")
    if "version" not in raw:
        raise InputError(f"Cannot load {path}: it lacks the key 'version'.")
    if (version := raw["version"]) not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade lgmm-ppl."
        )
    try:
        content = _decode(raw)
        migrations = (_from_version_1, _from_version_2, _from_version_3, _from_version_4)
        for migrate in migrations[int(version) - 1 :]:
            content = migrate(content)
        results, fitted = _from_content(content, model, link)
        _check_complete(results, fitted, has_truths=version > 1)
    except KeyError as error:
        raise InputError(f"Cannot load {path}: it lacks the key {error.args[0]!r}.") from error
    except (IndexError, TypeError, ValueError, AttributeError, SyntaxError, RecursionError, FormulaicError) as error:
        raise InputError(f"Cannot load {path}: {reason(error)}.") from error
    return results, fitted


def _check_complete(results: Results, fitted: FittedModel, has_truths: bool) -> None:
    """Some keys are not read until the fit is printed or predicts. One that is missing is a KeyError now.

    In version 1, true and false were numbers, and had no levels.
    """
    _require(DESCRIBED, fitted.description)
    sites = [str(name).partition("[")[0] for name in results.parameters.index]
    _require(["beta", *MIXTURE_SITES, *sites], fitted.values)
    _check_recipe(fitted.coding.recipe, has_truths, is_of_centers=False)
    if fitted.coding.center_recipe:
        _check_recipe(fitted.coding.center_recipe, has_truths, is_of_centers=True)


def _check_recipe(recipe: Recipe, has_truths: bool, is_of_centers: bool) -> None:
    """Every column needs its type, every factor its levels, and every function what it took from the fit's rows."""
    columns = [name for name in names_in(*recipe.terms.expressions) if name not in CONSTANTS]
    _require(columns, recipe.types)
    for stated in recipe.types.values():
        _require(ColumnType.__annotations__, stated)

    for name, node in recipe.terms.variables.items():
        kind = None
        if isinstance(node, ast.Name) and node.id in recipe.types:
            kind = recipe.types[node.id]["kind"]
        is_factor = kind in CATEGORICAL or called(node) in (*_FACTORS, "relevel")
        if is_factor or (has_truths and is_logical(node)):
            _require([name], recipe.levels)

        calls = [part for part in ast.walk(node) if isinstance(part, ast.Call)]
        for call in calls:
            function = called(call)
            keys = _CONSTANTS.get(str(function), ())
            is_by_center = is_of_centers and function in BY_CENTER
            is_raw = function == "poly" and any(keyword.arg == "raw" for keyword in call.keywords)
            if keys and not is_by_center and not is_raw:
                _require(keys, recipe.states[label(call)])


def _require(keys: Iterable[str], holder: Container[str]) -> None:
    for key in keys:
        if key not in holder:
            raise KeyError(key)


def _from_content(content: Json, model: Model | None, link: Link | None) -> tuple[Results, FittedModel]:
    estimates = Estimates(
        coefficients=content["coefficients"],
        center_coefficients=content["center_coefficients"],
        mixture=content["mixture"],
        parameters=content["parameters"],
        covariance=content["covariance"],
        notes=content["notes"],
    )
    results = Results(
        _estimates=Later.known(estimates),
        centers=content["centers"],
        loglik=content["loglik"],
        n_parameters=content["n_parameters"],
        converged=content["converged"],
        history=content["history"],
        units=_units(content["units"]),
    )
    saved = content["coding"]
    description = content["description"]
    coding = Coding(
        formula=saved["formula"],
        center=saved["center"],
        event_name=saved["event_name"],
        column_means=saved["column_means"],
        column_sds=saved["column_sds"],
        extra_columns=saved["extra_columns"],
        event=saved["event"],
        rows_used=saved["rows_used"],
        rows_dropped=saved["rows_dropped"],
        missing=saved["missing"],
        center_matrix=saved["center_matrix"],
        cases=saved["cases"],
        unit=saved["unit"],
        periods=saved["periods"],
        lags=saved["lags"],
        has_unit_effect=saved["has_unit_effect"],
        options=data_options(description),
        recipe=_recipe(saved["recipe"]),
        center_recipe=saved["center_recipe"] and _recipe(saved["center_recipe"]),
    )
    predictor = content["predictor"]
    fitted = FittedModel(
        description=description,
        coding=coding,
        spec=_spec(description, model, link),
        values=predictor["values"],
        shift=predictor["shift"],
        nodes=predictor["nodes"],
        masses=predictor["masses"],
        mean_falls=predictor["mean_falls"],
        unit_levels=predictor["unit_levels"],
        origin=predictor["origin"],
        unit_law=UnitLaw(predictor["unit_nodes"], predictor["unit_masses"]),
    )
    return results, fitted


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
    return Recipe(terms, names=saved["names"], types=saved["types"], levels=saved["levels"], states=saved["states"])


def _from_version_1(content: Json) -> Json:
    """Version 1 had no centre terms, cuts or known errors, and another formula language."""
    saved = content["coding"]
    centers = content["centers"]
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


def _from_version_4(content: Json) -> Json:
    """Version 4 always dropped totals, and its centre terms gave every row the same weight."""
    return content | {
        "description": content["description"] | {"totals": "drop"},
        "coding": content["coding"] | {"cases": None},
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
        return None if model is None else ModelOptions(model=model).spec()
    if description["link"] == USERS_LINK and link is None:
        return None
    options = ModelOptions(description["family"], link or description["link"], component_df=description["component_df"])
    return options.spec(has_known_errors=bool(description["known_se"]))


def _encode(value: Json) -> Json:
    """Plain JSON. What JSON lacks is an object whose one key, beginning with $, names its type."""
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, j].tolist() for j in range(value.shape[1])]
        table = {
            "index_name": value.index.name,
            "index": value.index.tolist(),
            "names": list(value),
            "columns": columns,
        }
        return {"$table": _encode(table)}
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
