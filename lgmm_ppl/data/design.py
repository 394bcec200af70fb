"""From a table and a formula to the arrays that the model sees."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lgmm_ppl.data import identifiability, values
from lgmm_ppl.data.formula.parser import Formula, factor_symbols, symbols_in
from lgmm_ppl.data.formula.terms import Recipe, build_terms, numbers_of, rebuild_terms, total_offset, value_of
from lgmm_ppl.data.outcome import Kind, binary_labels, check_values, code_binary
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Rows:
    X: np.ndarray  # (rows, terms), centred and scaled
    y: np.ndarray  # (rows,), as are the rest
    center: np.ndarray  # position among the centres
    offset: np.ndarray
    trials: np.ndarray
    columns: Mapping[str, np.ndarray]  # further columns that the model asks for
    n_centers: int

    def __post_init__(self) -> None:
        for array in (self.X, self.y, self.center, self.offset, self.trials, *self.columns.values()):
            array.flags.writeable = False

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.center, minlength=self.n_centers)


@dataclass(frozen=True, eq=False)
class Coding:
    """How the user's columns became numbers. It holds no rows, and is saved with a fit."""

    formula: Formula
    recipe: Recipe
    column_means: np.ndarray  # (terms,)
    column_sds: np.ndarray
    extra_columns: tuple[str, ...]
    event: str | None
    rows_used: int
    rows_dropped: int
    missing: Mapping[str, int]  # by column


@dataclass(frozen=True, eq=False)
class Design:
    rows: Rows
    labels: pd.Index
    coding: Coding
    kind: Kind
    notes: tuple[str, ...]


def build_design(
    formula: Formula, table: Table, kind: Kind, event: object = None, extra_columns: Sequence[str] = ()
) -> Design:
    """Kind 'any' takes numbers as they are and codes two labels as 0 and 1."""
    center_column = table.column(formula.symbols[formula.center])
    outcome_name = formula.display(formula.outcome[0])
    if kind == "any" and len(formula.outcome) == 1 and formula.outcome[0] in formula.symbols:
        outcome_column = table.column(outcome_name)
        if values.read_numbers(outcome_column, table)[1].any() and values.as_levels(outcome_column).nunique() < 10:
            kind = "binary"
    columns = _read_columns(formula, table, kind)
    extras = pd.DataFrame({n: values.as_numbers(table.column(n), table) for n in extra_columns}, index=columns.index)
    labels = values.as_labels(center_column)
    absent = {
        **{formula.symbols[symbol]: columns[symbol].isna() for symbol in columns},
        **{name: extras[name].isna() for name in extras},
        formula.symbols[formula.center]: labels.isna(),
    }
    missing = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    complete = ~np.logical_or.reduce(list(absent.values()))
    counts = ", ".join(f"{name}: {count:,}" for name, count in missing.items())
    if not complete.any():
        raise InputError(f"No row is complete. Missing values by column: {counts}.")
    notes = list(table.notes)
    if missing:
        notes.append(f"Dropped {(~complete).sum():,} of {len(complete):,} rows for missing values ({counts}).")
        columns, extras = columns[complete], extras[complete]
    columns = _settle_types(formula, columns)

    center, index = _code_centers(labels[complete], center_column, table)
    if lost := sorted(set(labels[~complete].dropna()) - set(map(values.as_text, index))):
        notes.append(f"Centres left out because none of their rows is complete: {listing(lost)}.")
    y, trials, event_label = _read_outcome(formula, columns, kind, event)
    matrix, recipe = build_terms(formula, columns[symbols_in(*formula.predictors)])
    identifiability.check_centers(center, matrix, str(center_column.name))
    identifiability.check_outcome(y, trials, center, outcome_name, is_count=kind in ("count", "any"))
    X, means, sds = identifiability.standardize(matrix, recipe.names)
    further = _finite_columns(extras)
    trials = np.ones(len(y)) if trials is None else trials
    rows = Rows(X, y, center, total_offset(formula, columns), trials, further, len(index))
    coding = Coding(formula, recipe, means, sds, tuple(further), event_label, len(y), int((~complete).sum()), missing)
    return Design(rows, index, coding, kind, (*notes, *_doubts(formula, recipe, index)))


def code_new_rows(coding: Coding, table: Table) -> tuple[Rows, pd.Series]:
    """Rows to predict, each as a centre of its own, and their centre labels. Outcome and centre may be absent."""
    formula = coding.formula
    size = len(table.frame)
    read = {}
    for symbol in symbols_in(*formula.predictors):
        column = table.column(formula.symbols[symbol])
        is_text = symbol in coding.recipe.text_symbols
        read[symbol] = values.as_levels(column) if is_text else values.as_numbers(column, table)
    extras = {name: values.as_numbers(table.column(name), table) for name in coding.extra_columns}
    for column in (*read.values(), *extras.values()):
        if column.isna().any():
            raise InputError(
                f"Column {column.name!r} is missing in data rows {listing(np.flatnonzero(column.isna()) + 1)}, "
                "which cannot be predicted."
            )
    columns = _settle_types(formula, pd.DataFrame(read, index=range(size)))
    X = (rebuild_terms(formula, columns, coding.recipe) - coding.column_means) / coding.column_sds
    center = formula.symbols[formula.center]
    labels = values.as_labels(table.column(center)) if table.has(center) else pd.Series([None] * size)
    offset, further = total_offset(formula, columns), _finite_columns(pd.DataFrame(extras))
    return Rows(X, np.ones(size), np.arange(size), offset, np.ones(size), further, size), labels


def _finite_columns(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    for name in frame:
        values.check_finite(frame[name].to_numpy(), f"Column {name!r}", frame.index.to_numpy())
    return {name: frame[name].to_numpy(copy=True) for name in frame}


def _read_columns(formula: Formula, table: Table, kind: Kind) -> pd.DataFrame:
    factors = factor_symbols(*formula.predictors)
    numeric = symbols_in(*formula.offsets, *(formula.outcome if kind != "binary" or len(formula.outcome) > 1 else ()))
    if shared := [s for s in formula.outcome if s in symbols_in(*formula.predictors)]:
        raise InputError(f"The outcome {formula.display(shared[0])!r} is also among the covariates.")
    columns = {}
    for symbol in symbols_in(*formula.outcome, *formula.predictors):
        column = table.column(formula.symbols[symbol])
        if symbol in numeric:
            columns[symbol] = values.as_numbers(column, table)
        elif symbol in formula.outcome:
            columns[symbol] = binary_labels(column, table)
        else:
            columns[symbol] = values.as_covariate(column, table, declared_factor=symbol in factors)
    return pd.DataFrame(columns, index=range(len(table.frame)))


def _settle_types(formula: Formula, columns: pd.DataFrame) -> pd.DataFrame:
    """Drop levels that left with incomplete rows, and name numeric levels 2 rather than 2.0."""
    factors, settled = factor_symbols(*formula.predictors), {}
    for symbol, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            settled[symbol] = column.cat.remove_unused_categories()
        else:
            values.check_finite(column.to_numpy(), f"Column {formula.symbols[symbol]!r}", columns.index.to_numpy())
            settled[symbol] = column.astype(int) if symbol in factors and (column % 1 == 0).all() else column
    return pd.DataFrame(settled, index=columns.index)


def _read_outcome(
    formula: Formula, columns: pd.DataFrame, kind: Kind, event: object
) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """The outcome, the trials if it has any, and the event's label if it is binary."""
    names, rows = [formula.display(expression) for expression in formula.outcome], columns.index.to_numpy()
    if kind == "binary" and len(names) == 1:
        y, label = code_binary(pd.Series(value_of(formula, formula.outcome[0], columns)), names[0], event)
        return y, np.ones(len(y)), label
    if event is not None and kind != "any":
        raise InputError(f"event applies to an outcome with two values, which {names[0]!r} is not taken to be here.")
    if len(names) == 2 and kind not in ("binary", "any"):
        raise InputError("cbind(events, non_events) needs family='binomial'.")
    parts = [numbers_of(formula, expression, columns).copy() for expression in formula.outcome]
    for name, part in zip(names, parts, strict=True):
        check_values(part, name, "count" if len(parts) == 2 else kind, rows)
    return parts[0], (parts[0] + parts[1] if len(parts) == 2 else None), None


def _code_centers(labels: pd.Series, original: pd.Series, table: Table) -> tuple[np.ndarray, pd.Index]:
    """Codes in natural order. A text file's labels become integers only if all print exactly as typed."""
    codes, distinct = pd.factorize(labels)
    texts = list(distinct)
    keys = [[(len(p), p) if p.isdigit() else (0, p) for p in re.split(r"(\d+)", text)] for text in texts]
    typed_as_text = table.delimiter is None and isinstance(original[labels.index[0]], str)
    integers = not typed_as_text and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts)
    order = sorted(range(len(texts)), key=lambda i: int(texts[i]) if integers else keys[i])
    index = pd.Index([int(texts[i]) if integers else texts[i] for i in order], name=original.name)
    return np.argsort(order)[codes], index


def _doubts(formula: Formula, recipe: Recipe, labels: pd.Index) -> list[str]:
    """What was taken as typed although the user may have meant something else."""
    notes = []
    if formula.drops_intercept:
        notes.append("'0 +' or '- 1' changes nothing: the mixture's means are the intercept, and are always estimated.")
    if suspects := [label for label in labels if isinstance(label, str) and values.means_missing(label)]:
        notes.append(f"The centre label {listing(suspects)} was kept as a real centre. Leave unknown centres empty.")
    for name, levels in {**recipe.levels, str(labels.name): labels}.items():
        texts = pd.Series([level for level in levels if isinstance(level, str)], dtype=object)
        if twins := list(texts[texts.str.casefold().str.replace(r"\.0+$", "", regex=True).duplicated(keep=False)]):
            notes.append(
                f"{formula.display(name)}: {listing(twins)} differ only in letter case or a final .0, "
                "and were kept apart."
            )
    return notes
