"""A fit as JSON. The format is described in docs/input.md; a change to it needs a new version and a migration."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgmm_ppl.data.design import Coding
from lgmm_ppl.data.formula import parse_formula
from lgmm_ppl.data.terms import Recipe
from lgmm_ppl.density.families import Link
from lgmm_ppl.density.model import Model
from lgmm_ppl.density.spec import ModelSpec, model_spec
from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.predictor import Predictor
from lgmm_ppl.estimation.result import Fit
from lgmm_ppl.files import StrPath

FORMAT, VERSION = "lgmm-ppl fit", 1
USERS_LINK = "user's link"


def to_json(fit: Fit) -> str:
    content = {
        field.name.lstrip("_"): getattr(fit, field.name) for field in dataclasses.fields(fit) if field.name != "_source"
    }
    content["coding"] = {**vars(fit._coding), "formula": fit.formula, "recipe": vars(fit._coding.recipe)}
    content["predictor"] = {name: value for name, value in vars(fit._predictor).items() if name != "spec"}
    return (
        json.dumps({"format": FORMAT, "version": VERSION, **_encode(content)}, allow_nan=False, ensure_ascii=False)
        + "\n"
    )


def load(path: StrPath, *, model: Model | None = None, link: Link | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run: to predict, pass your own model or link again."""
    try:
        raw = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not isinstance(raw, dict) or raw.pop("format", None) != FORMAT:
        raise InputError(f"{path} is not a saved fit.")
    if (version := raw.pop("version", None)) != VERSION:
        raise InputError(f"{path} has format version {version}, and this release reads {VERSION}. Upgrade lgmm-ppl.")
    try:
        content = _decode(raw)
        coding, description = content.pop("coding"), content.pop("description")
        coding.update(formula=parse_formula(coding["formula"]), recipe=Recipe(**coding["recipe"]))
        predictor = Predictor(_spec(description, model, link), **content.pop("predictor"))
        return Fit(**content, _description=description, _coding=Coding(**coding), _predictor=predictor, _source=None)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"Cannot load {path}: {error}") from error


def _spec(description: dict[str, Any], model: Model | None, link: Link | None) -> ModelSpec | None:
    """Priors play no part in prediction."""
    if (model is not None and not description["model"]) or (link is not None and description["link"] != USERS_LINK):
        raise InputError("it was not fitted with a function of your own, so none can be passed.")
    if description["model"]:
        return None if model is None else model_spec("bernoulli", None, model, None, None)
    if description["link"] == USERS_LINK and link is None:
        return None
    return model_spec(description["family"], link or description["link"], None, None, description["component_df"])


def _encode(value: Any) -> Any:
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


def _table(content: dict[str, Any]) -> pd.DataFrame:
    index = pd.Index(content["index"], name=content["index_name"])
    return pd.DataFrame(dict(enumerate(content["columns"])), index).set_axis(content["names"], axis=1)


_TYPES: dict[str, Any] = {
    "$table": _table,
    "$array": lambda v: np.array(v, float),
    "$float": float,
    "$tuple": tuple,
    "$pairs": dict,
}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    decoded = {key: _decode(item) for key, item in value.items()}
    tag = next(iter(decoded), "")
    return _TYPES[tag](decoded[tag]) if tag.startswith("$") else decoded
