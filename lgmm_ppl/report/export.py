"""The files that an analysis writes."""

import csv
import importlib.metadata
import json
import math
import platform
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

import lgmm_ppl
from lgmm_ppl.fitting.result import model_of
from lgmm_ppl.fitting.storage import Json, to_json
from lgmm_ppl.fitting.units import COLUMNS as UNIT_COLUMNS
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.report.findings import Findings, as_shown
from lgmm_ppl.report.named import conventional_counts, named_centers
from lgmm_ppl.report.verdict import parts as verdict

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Where a spreadsheet would start a formula: at the start of a label, or after what it may take for the end of a cell
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\r\n|]))(?=[" ]*[-=+@\uff0b\uff0d\uff1d\uff20])|^(?=[\t\r])""")
_LIBRARIES = ("numpyro", "jax", "arviz", "numpy", "scipy", "pandas", "formulaic")


def output_files(found: Findings) -> dict[str, str]:
    from lgmm_ppl.report.page import render  # Matplotlib is slow to import, and only this needs it

    facts, level = summary(found), "period" if model_of(found.fit).coding.period else "unit"
    return {
        "report.html": render(as_shown(found), facts),
        "centers.csv": to_csv(found.centers.rename_axis("center")),
        **({"units.csv": to_csv(found.units.rename_axis(["center", level]))} if len(found.units) else {}),
        "coefficients.csv": to_csv(found.fit.coefficients),
        "summary.json": json.dumps(facts, indent=2, allow_nan=False, ensure_ascii=False) + "\n",
        "fit.json": to_json(found.fit, model_of(found.fit)),
    }


def stale(folder: Path, written: Collection[str]) -> list[Path]:
    """An earlier run's units.csv, if this run has none. Its header tells it from a user's own file of that name."""
    path = folder / "units.csv"
    if path.name in written or not path.is_file():
        return []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        header = file.readline(1000)
    return [path] if re.match(rf"center,(unit|period),{','.join(UNIT_COLUMNS)}\b", header) else []


def to_csv(table: pd.DataFrame) -> str:
    """Labels are safe to open in a spreadsheet; the byte-order mark, where needed, tells Excel that it is UTF-8."""
    flat = table.reset_index(allow_duplicates=True)
    flat = flat.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_as_text))
    # The writer quotes a carriage return only if it is part of the line ending.
    text = flat.to_csv(index=False, quoting=csv.QUOTE_MINIMAL, lineterminator="\r\n")
    text = re.sub(r'("[^"]*")|\r\n', lambda match: match[1] or "\n", text)
    return text if text.isascii() else "\ufeff" + text


def _as_text(label: object) -> object:
    return _FORMULA_START.sub("'", label) if isinstance(label, str) and not _NUMBER.fullmatch(label) else label


def summary(found: Findings) -> Json:
    fit, centers, draws = found.fit, found.centers, found.draws
    sampling = draws and {
        "divergences": draws.divergences,
        "tree_depth_hits": int(draws.idata.sample_stats["reached_max_treedepth"].sum()),
        "largest_r_hat": draws.parameters["r_hat"].max(),
        "smallest_ess": draws.parameters["ess_bulk"].min(),
        **{name: draws.idata.posterior.attrs[name] for name in ("route", "log_weight_sd", "target_accept", "thinning")},
    }
    content = {
        "conclusion": verdict.paragraphs(as_shown(found)),
        "named": named_centers(found).rename(columns={"named because": "questions"}).rename_axis("center"),
        "formula": fit.formula,
        "event": fit.event,
        **{name: getattr(model_of(fit).coding, name) for name in ("rows_used", "rows_dropped", "missing")},
        "centers": len(centers),
        **{
            name: getattr(fit, name)
            for name in (
                "components",
                "loglik",
                "aic",
                "bic",
                "converged",
                "mixture",
                "parameters",
                "center_coefficients",
            )
        },
        "distinct_groups": found.shape.distinct_groups,
        "order_tests": found.selection and found.selection.table,
        "flagged": centers.index[centers["flagged"]].tolist(),
        "outlier_flagged": centers.index[centers["outlier_flagged"]].tolist(),
        "margin_flagged": centers.index[centers["margin_flagged"]].tolist() if "margin_flagged" in centers else None,
        **{
            name: centers.index[centers[name]].tolist()
            for name in ("change_flagged", "trend_flagged")
            if name in centers
        },
        "reference": null_components(fit, found.settings["null"]) if fit.components > 1 else None,
        "conventional_flags": conventional_counts(found),
        "posterior": sampling,
        "notes": found.notes,
        "settings": {
            **{name: value for name, value in model_of(fit).description.items() if name != "dispersion"},
            **({"priors": model_of(fit).description["priors"] | draws.priors} if draws else {}),
            **found.settings,
        },
        "versions": {
            "lgmm-ppl": lgmm_ppl.__version__,
            "python": platform.python_version(),
            **{name: importlib.metadata.version(name) for name in _LIBRARIES},
        },
    }
    return dict(_plain(content))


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
