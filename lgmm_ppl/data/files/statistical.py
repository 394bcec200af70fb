"""The files of SAS, SPSS and Stata."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from lgmm_ppl.data.table import Table, name_key
from lgmm_ppl.errors import InputError

SUFFIXES = (".sas7bdat", ".xpt", ".sav", ".zsav", ".dta")
_XPORT_RECORD = 80


def read(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    import pyreadstat

    suffix = path.suffix.lower()
    if suffix == ".dta":  # pandas' reader fails on a file that is shorter than its header says
        codes = pd.read_stata(path, convert_categoricals=False)
        return _with_value_labels(codes, wanted, lambda name: pd.read_stata(path, columns=[name])[name])
    reader = getattr(pyreadstat, {".xpt": "read_xport", ".sas7bdat": "read_sas7bdat"}.get(suffix, "read_sav"))
    frame, about = reader(str(path), encoding=encoding)
    stated = (
        _xport_rows(path)
        if suffix == ".xpt"
        else reader(str(path), metadataonly=True, encoding=encoding)[1].number_rows
    )
    if stated and stated > 0 and stated != len(frame):
        raise InputError(
            f"{path.name} says that it holds {stated:,} rows, but {len(frame):,} could be read. It is damaged."
        )

    def labelled(name: str) -> pd.Series:
        labels = about.variable_value_labels.get(name)
        return frame[name].map(lambda code: labels.get(code, code)).astype("category") if labels else frame[name]

    return _with_value_labels(frame, wanted, labelled)


def _xport_rows(path: Path) -> int | None:
    """Version 8 states its number of rows. Version 5 does not, but a cut file seldom ends with a whole record."""
    content = path.read_bytes()
    if len(content) % _XPORT_RECORD:
        raise InputError(f"{path.name} ends in the middle of a record. It is damaged, or was cut short.")
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", content)) > 1:
        raise InputError(f"{path.name} holds several data sets. Export the one that you want by itself.")
    count = re.search(rb"\*OBSV8   HEADER RECORD!{7} +(\d+) ", content)
    return int(count[1]) if count else None


def _with_value_labels(codes: pd.DataFrame, wanted: Sequence[str], read: Callable[[str], pd.Series]) -> Table:
    """Labels stand in for codes only where each code has one of its own: two centres can share a name."""
    notes = []
    for name in [name for name in codes if name_key(name) in map(name_key, wanted) and codes[name].dtype.kind in "iuf"]:
        try:
            labelled = read(name)
        except ValueError:  # pandas refuses repeated labels
            labelled = pd.Series(dtype="category")
        if not isinstance(labelled.dtype, pd.CategoricalDtype):
            continue
        levels = labelled.iloc[np.argsort(codes[name].to_numpy()[: len(labelled)])].dropna().unique().tolist()
        if len(levels) == codes[name].nunique() and all(isinstance(level, str) for level in levels):
            codes[name] = labelled.cat.set_categories(levels)
        else:
            notes.append(f"Column {name!r} was read as its numeric codes, since its labels are incomplete or repeated.")
    return Table(codes, notes=tuple(notes))
