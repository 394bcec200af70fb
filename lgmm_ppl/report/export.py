"""The files that an analysis writes."""

import csv
import hashlib
import importlib.metadata
import json
import math
import platform
import re
from pathlib import Path

import numpy as np
import pandas as pd

import lgmm_ppl
from lgmm_ppl.errors import warn
from lgmm_ppl.fitting.storage import Json, to_json
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.report.findings import Findings, as_shown
from lgmm_ppl.report.named import conventional_counts, named_centers
from lgmm_ppl.report.verdict import parts as verdict
from lgmm_ppl.support.files import check_spared, is_same_file, write_atomically

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Where a spreadsheet would start a formula: at the start of a label, or after what it may take for the end of a cell
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\r\n|]))(?=[" ]*[-=+@\uff0b\uff0d\uff1d\uff20])|^(?=[\t\r])""")
_LIBRARIES = ("numpyro", "jax", "arviz", "numpy", "scipy", "pandas", "formulaic")


def write(found: Findings, folder: Path) -> None:
    """Write the files. One that an earlier run left, and this run does not make, is removed if nobody has edited it."""
    files = {folder / name: text for name, text in output_files(found).items()}
    source = found.view.design.path
    check_spared(source, files)
    unwritten = [folder / name for name in ("units.csv", "fit.json") if folder / name not in files]
    stale = [path for path in unwritten if path.is_file() and not is_same_file(path, source)]
    ours = [path for path in stale if _digest(path.read_bytes()) == _recorded_digest(path)]
    write_atomically(files, ours)
    for path in stale:
        if path not in ours:
            warn([f"{path} is not part of these results. It was left in place, since it may hold your own work."])


def output_files(found: Findings) -> dict[str, str]:
    from lgmm_ppl.report.page import render  # Matplotlib is slow to import, and only this needs it

    facts = summary(found)
    files = {
        "report.html": render(as_shown(found), facts),
        "centers.csv": to_csv(found.centers.rename_axis("center")),
        "coefficients.csv": to_csv(found.view.coefficients),
    }
    if found.fit:
        files["fit.json"] = to_json(found.fit, found.view.model)
    if len(found.units):
        level = "period" if found.view.coding.period else "unit"
        files["units.csv"] = to_csv(found.units.rename_axis(["center", level]))
    facts["sha256"] = {name: _digest(text.encode()) for name, text in files.items() if name != "report.html"}
    return files | {"summary.json": json.dumps(facts, indent=2, allow_nan=False, ensure_ascii=False) + "\n"}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _recorded_digest(path: Path) -> str | None:
    """As the summary.json beside the file has it, if that is of the run which wrote the file."""
    try:
        earlier = json.loads((path.parent / "summary.json").read_bytes())
        return str(earlier["sha256"][path.name])
    except (OSError, ValueError, LookupError, TypeError):
        return None


def to_csv(table: pd.DataFrame) -> str:
    """Labels are safe to open in a spreadsheet; the byte-order mark, where needed, tells Excel that it is UTF-8."""
    flat = table.reset_index(allow_duplicates=True)
    flat = flat.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_as_text))
    # The writer quotes a carriage return only if it is part of the line ending.
    text = flat.to_csv(index=False, quoting=csv.QUOTE_MINIMAL, lineterminator="\r\n")
    text = re.sub(r'("[^"]*")|\r\n', lambda match: match[1] or "\n", text)
    return text if text.isascii() else "\ufeff" + text


def _as_text(label: object) -> object:
    """An apostrophe stops a spreadsheet from running a label as a formula. A number, such as -1, needs none."""
    if not isinstance(label, str) or _NUMBER.fullmatch(label):
        return label
    return _FORMULA_START.sub("'", label)


def summary(found: Findings) -> Json:
    """The content of summary.json."""
    view = found.view
    fit = found.fit
    named = named_centers(found).rename(columns={"named because": "questions"})
    reference = null_components(view, found.settings["null"]) if view.components > 1 else None
    content = {
        "conclusion": verdict.paragraphs(as_shown(found)),
        "named": named.rename_axis("center"),
        "formula": view.coding.formula,
        "event": view.coding.event,
        "rows_used": view.coding.rows_used,
        "rows_dropped": view.coding.rows_dropped,
        "missing": view.coding.missing,
        "centers": len(found.centers),
        "components": view.components,
        "loglik": fit and fit.loglik,
        "aic": fit and fit.aic,
        "bic": fit and fit.bic,
        "converged": fit and fit.converged,
        "mixture": view.mixture,
        "parameters": view.parameters,
        "center_coefficients": view.center_coefficients,
        "distinct_groups": found.shape.distinct_groups,
        "order_tests": found.selection and found.selection.table,
        **_flagged_labels(found.centers),
        "reference": reference,
        "conventional_flags": conventional_counts(found),
        "power": found.power and found.power.rules,
        "posterior": found.draws and _sampling_diagnostics(found.draws),
        "notes": found.notes,
        "settings": _settings(found),
        "versions": _versions(),
    }
    return dict(_plain(content))


def _flagged_labels(centers: pd.DataFrame) -> dict[str, object]:
    """The centres that each rule flags. The first three keys are always there, and the others only with periods."""
    labels: dict[str, object] = {"flagged": None, "outlier_flagged": None, "margin_flagged": None}
    for name in ("flagged", "outlier_flagged", "margin_flagged", "change_flagged", "trend_flagged"):
        if name in centers:
            labels[name] = centers.index[centers[name]].tolist()
    return labels


def _sampling_diagnostics(draws: Draws) -> dict[str, object]:
    attributes = draws.idata.posterior.attrs
    return {
        "divergences": draws.divergences,
        "tree_depth_hits": int(draws.idata.sample_stats["reached_max_treedepth"].sum()),
        "largest_r_hat": draws.parameters["r_hat"].max(),
        "smallest_ess": draws.parameters["ess_bulk"].min(),
        "route": attributes["route"],
        "log_weight_sd": attributes["log_weight_sd"],
        "target_accept": attributes["target_accept"],
        "thinning": attributes["thinning"],
    }


def _settings(found: Findings) -> dict[str, object]:
    """The model's description, and then the arguments of the analysis."""
    description = found.view.description
    model = {name: value for name, value in description.items() if name != "dispersion"}
    if found.draws:
        model["priors"] = description["priors"] | found.draws.priors
    return {**model, **found.settings}


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"lgmm-ppl": lgmm_ppl.__version__, "python": platform.python_version(), **libraries}


def _plain(value: object) -> Json:
    """Strict JSON: tables become lists of rows, and NaN becomes null."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.reset_index().to_dict("records"))
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
