"""From a table and a formula to the arrays that the model sees."""

import ast
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import identifiability, periods, units, values
from lgmm_ppl.data.centers import by_center, code_centers, lookalikes
from lgmm_ppl.data.follow_up import in_days
from lgmm_ppl.data.formula.columns import Column, as_vectors, read_columns, reread_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions
from lgmm_ppl.data.formula.grammar import names_in
from lgmm_ppl.data.formula.parser import Formula, Terms
from lgmm_ppl.data.formula.terms import Recipe, build_terms, rebuild_terms
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.outcome import Kind, binary_labels, checked_values
from lgmm_ppl.data.published import merged, totals
from lgmm_ppl.data.response import labelled_part, read_response, settled_kind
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
    unit: np.ndarray | None = None  # position among the units; with periods, a unit is one centre in one period
    lag: np.ndarray | None = None  # steps before the latest period

    def __post_init__(self) -> None:
        for array in (
            self.X,
            self.y,
            self.center,
            self.offset,
            self.trials,
            self.unit,
            self.lag,
            *self.columns.values(),
        ):
            if array is not None:
                array.flags.writeable = False

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.center, minlength=self.n_centers)


class Request(NamedTuple):
    """What is asked of the table, besides the formula."""

    kind: Kind
    event: object = None
    extra_columns: Sequence[str] = ()  # that a user's model reads
    center_terms: Terms | None = None
    known_se: str | None = None
    cuts: Sequence[float] | None = None
    period: str | None = None


@dataclass(frozen=True, eq=False)
class Coding:
    """How the user's columns became numbers. It holds no rows, and is saved with a fit."""

    formula: str
    center: str
    event_name: str  # the expression whose value is the event or is counted
    recipe: Recipe
    column_means: np.ndarray  # (terms,): the fixed terms, then the centre terms
    column_sds: np.ndarray
    extra_columns: tuple[str, ...]
    event: str | None
    rows_used: int
    rows_dropped: int
    missing: Mapping[str, int]  # by column
    center_recipe: Recipe | None
    center_matrix: np.ndarray  # z: (centres, centre terms), on the user's scale
    known_se: str | None
    cuts: tuple[float, ...] | None  # of a survival outcome
    unit: str | None = None  # the column of units within centres
    period: str | None = None  # the column of periods, whose fixed effects are among the recipe's terms
    periods: tuple[int | str, ...] = ()  # in time order
    lags: tuple[int, ...] = ()  # each period's steps before the latest
    has_unit_effect: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.recipe.names, *(self.center_recipe.names if self.center_recipe else ()))

    def alpha(self, beta: np.ndarray) -> np.ndarray:
        """The centre terms' coefficients on the user's scale, from the model's beta (..., terms)."""
        return (beta / self.column_sds)[..., len(self.recipe.names) :]


@dataclass(frozen=True, eq=False)
class Design:
    formula: Formula
    rows: Rows
    labels: pd.Index
    coding: Coding
    kind: Kind
    notes: tuple[str, ...]
    units: pd.MultiIndex | None = None  # (centre, unit or period), sorted by centre


def wanted_columns(
    formula: Formula, center_terms: Terms | None, known_se: str | None, period: str | None = None
) -> list[str]:
    of_centers = names_in(*center_terms.expressions if center_terms else ())
    return [*formula.columns, *of_centers, *filter(None, [known_se, period])]


def build_design(formula: Formula, table: Table, request: Request) -> Design:
    kind, period = settled_kind(formula, table, request.kind), request.period
    units.check_period(formula, period)
    merged.check_outcome(formula, table)
    is_total, notes = totals.find_totals(formula, kind, table)
    table = table.emptied(is_total, wanted_columns(formula, request.center_terms, request.known_se, period))
    if kind == "survival":
        table = in_days(formula.outcome[0], table, names_in(*_covariates(formula, request.center_terms)))
    terms, timeline = formula.fixed, None
    if period is not None:
        timeline = periods.read_periods(table.column(period))
        table = table.with_column(period, periods.period_column(timeline.labels, timeline.codes))
        terms = periods.with_period_term(terms, period, timeline)

    columns = _read_columns(dataclasses.replace(formula, fixed=terms), table, kind, request.center_terms)
    extras = {
        name: values.as_numbers(table.column(name), table)
        for name in (*request.extra_columns, *filter(None, [request.known_se]))
    }
    groupings = {name: values.as_labels(table.column(name)) for name in filter(None, [formula.center, formula.unit])}
    cells = {**{name: read for name, (_, read) in columns.items()}, **extras, **groupings}
    merged.check_filled(formula, cells, ~is_total)
    complete, missing = _complete_rows(cells, is_total)
    rows = np.flatnonzero(complete)
    center_name, unit_name = units.resolved(formula, {name: read[complete] for name, read in groupings.items()})
    labels = groupings[center_name]
    center, index = code_centers(labels[complete], table.column(center_name), table)
    vectors = as_vectors(columns, rows)

    response = read_response(formula, Scope(vectors, rows, {}), kind, request.event, request.cuts)
    timeline = timeline and periods.of_rows(timeline, rows, response.trials)
    matrix, offset, recipe = (
        periods.build_with_periods(terms, vectors, rows, timeline) if timeline else build_terms(terms, vectors, rows)
    )
    center_recipe, center_matrix = None, np.zeros((len(index), 0))
    if request.center_terms:
        by_row, _, center_recipe = build_terms(request.center_terms, vectors, rows, center)
        matrix, center_matrix = np.hstack([matrix, by_row]), by_center(by_row, center_recipe.names, center, index)
    # Counts, event times and known errors have a variance of their own, so one row a centre is enough.
    needs_repeats = kind not in ("count", "any", "survival") and request.known_se is None
    identifiability.check_outcome(response.y, response.trials, center, formula.event_name, needs_repeats)
    X, means, sds = identifiability.standardize(
        matrix, (*recipe.names, *(center_recipe.names if center_recipe else ()))
    )
    identifiability.check_centers(center, matrix, str(index.name))
    trials = np.ones(len(rows)) if response.trials is None else response.trials

    within = code_centers(groupings[unit_name][complete], table.column(unit_name), table) if unit_name else None
    # One such row cannot show whether its unit or chance made it differ.
    rows_are_noisy = (kind == "binary" and trials.max() <= 1) or (kind == "real" and request.known_se is None)
    layer = units.layer(center, index, within, timeline, rows_are_noisy)
    coding = Coding(
        formula.text, center_name, formula.event_name, recipe, means, sds, tuple(request.extra_columns),
        response.event, len(rows), int((~complete).sum()), missing, center_recipe, center_matrix, request.known_se,
        response.cuts, unit_name if layer.has_effect else None, period, timeline.labels if timeline else (),
        timeline.lags if timeline else (), layer.has_effect,
    )  # fmt: skip
    further = _model_columns(coding, extras, rows)
    arrays = Rows(X, response.y, center, offset, trials, further, len(index), layer.codes, layer.lag)
    notes += [*_losses(coding, labels[~complete & ~is_total], index), *_missing_counts(formula, kind, missing)]
    notes += [*_doubts(coding, index), *response.notes, *layer.notes]
    return Design(formula, arrays, index, coding, kind, (*table.notes, *notes), layer.labels)


def code_new_rows(coding: Coding, table: Table, centers: pd.Index) -> tuple[Rows, np.ndarray, pd.Series]:
    """Rows to predict, each as a centre of its own; their places among the fit's `centers` (-1 if new); their labels.

    The outcome and the centre may be absent, and so may the centre terms' columns if no centre is new.
    """
    size, rows = len(table.frame), np.arange(len(table.frame))
    labels = _labels_or_none(table, coding.center)
    if coding.period:
        codes = np.minimum(_new_periods(coding, table), len(coding.periods) - 1)
        table = table.with_column(coding.period, periods.period_column(coding.periods, codes))
    places = pd.Index(centers.map(values.as_text)).get_indexer(labels.astype(object))
    matrix, offset = rebuild_terms(coding.recipe, _new_vectors(coding.recipe, table, rows), rows)
    by_row, new = coding.center_matrix[places], np.flatnonzero(places < 0)
    if coding.center_recipe and len(new):
        by_row[new] = _new_center_terms(coding.center_recipe, table, new, labels.iloc[new])
    X = (np.hstack([matrix, by_row]) - coding.column_means) / coding.column_sds
    extras = {name: values.as_numbers(table.column(name), table) for name in coding.extra_columns}
    _check_present(extras, rows)
    extras |= {coding.known_se: pd.Series(np.ones(size))} if coding.known_se else {}  # the mean does not depend on it
    return (
        Rows(X, np.ones(size), rows, offset, np.ones(size), _model_columns(coding, extras, rows), size),
        places,
        labels,
    )


def _new_center_terms(recipe: Recipe, table: Table, rows: np.ndarray, labels: pd.Series) -> np.ndarray:
    """By row. Rows with no label share their summaries, but may be from different centres."""
    groups, distinct = pd.factorize(labels, use_na_sentinel=False)
    by_row, is_named = rebuild_terms(recipe, _new_vectors(recipe, table, rows), rows, groups)[0], labels.notna()
    if is_named.any():
        by_center(by_row[is_named], recipe.names, groups[is_named], distinct)  # refuses a term that varies
    return by_row


def new_units(coding: Coding, table: Table, units: pd.MultiIndex) -> np.ndarray:
    """Each new row's position among the fit's `units`, or -1.

    Rows with no column of periods are from the latest. A later period is a new unit.
    """
    if coding.period:
        within = np.array([*map(str, coding.periods), None], object)[_new_periods(coding, table)]
    else:
        within = _labels_or_none(table, str(coding.unit)).to_numpy(object)
    known = {(values.as_text(center), values.as_text(unit)): j for j, (center, unit) in enumerate(units)}
    return np.array([known.get(pair, -1) for pair in zip(_labels_or_none(table, coding.center), within, strict=True)])


def _labels_or_none(table: Table, name: str) -> pd.Series:
    return values.as_labels(table.column(name)) if table.has(name) else pd.Series([None] * len(table.frame))


def _new_periods(coding: Coding, table: Table) -> np.ndarray:
    if not table.has(name := str(coding.period)):
        return np.full(len(table.frame), len(coding.periods) - 1)
    return periods.new_periods(table.column(name), coding.periods)


def _new_vectors(recipe: Recipe, table: Table, rows: np.ndarray) -> dict[str, Vector]:
    columns = reread_columns(table, recipe.types)
    _check_present({name: read for name, (_, read) in columns.items()}, rows)
    return as_vectors(columns, rows, drops_levels=False)


def _check_present(columns: Mapping[str, pd.Series], rows: np.ndarray) -> None:
    for name, column in columns.items():
        if len(absent := rows[column.isna().to_numpy()[rows]]):
            raise InputError(
                f"Column {name!r} is missing in data rows {listing(absent + 1)}, which cannot be predicted."
            )


def _covariates(formula: Formula, center_terms: Terms | None) -> list[ast.expr]:
    return [*formula.fixed.expressions, *(center_terms.expressions if center_terms else ())]


def _read_columns(formula: Formula, table: Table, kind: Kind, center_terms: Terms | None) -> dict[str, Column]:
    covariates = _covariates(formula, center_terms)
    check_functions(*formula.outcome, *covariates)
    bare = [part.id for part in formula.outcome if isinstance(part, ast.Name)]
    # The size of a centre's total is a fair centre term, although it is written with the outcome's columns.
    if shared := [
        n for n in bare if n in names_in(*formula.fixed.expressions if formula.response == "cbind" else covariates)
    ]:
        raise InputError(f"The outcome {shared[0]!r} is also among the covariates.")
    coded = labelled_part(formula, kind)
    numeric = [*(part for part in formula.outcome if part is not coded), *formula.fixed.offsets]
    if isinstance(coded, ast.Name):
        return {
            coded.id: ("factor", binary_labels(table.column(coded.id), table)),
            **read_columns(table, covariates, numeric),
        }
    return read_columns(table, [*filter(None, [coded]), *covariates], numeric)


def _complete_rows(columns: Mapping[str, pd.Series], is_total: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
    absent = {name: column.isna().to_numpy() & ~is_total for name, column in columns.items()}
    missing = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    complete = ~np.logical_or.reduce([is_total, *absent.values()])
    if not complete.any():
        raise InputError(f"No row is complete. Missing values by column: {_counts(missing)}.")
    return complete, missing


def _counts(missing: Mapping[str, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in missing.items())


def _model_columns(coding: Coding, extras: Mapping[str, pd.Series], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The further columns, under the names by which the model reads them."""
    found = {name: column.to_numpy()[rows] for name, column in extras.items()}
    for name, column in found.items():
        values.check_finite(column, f"Column {name!r}", rows)
    if coding.known_se:
        return {"known_se": checked_values(found[coding.known_se], coding.known_se, "positive", rows)}
    return found | cut_columns(coding.cuts or (), len(rows))


def cut_columns(cuts: Sequence[float], rows: int) -> dict[str, np.ndarray]:
    """As columns, and not as constants of the model, so that other cuts compile nothing."""
    return {f"cut {j + 1:02}": np.full(rows, float(cut)) for j, cut in enumerate(cuts)}


def _losses(coding: Coding, dropped: pd.Series, centers: pd.Index) -> list[str]:
    if not coding.missing:
        return []
    total = len(dropped) + coding.rows_used
    notes = [f"Dropped {len(dropped):,} of {total:,} rows for missing values ({_counts(coding.missing)})."]
    if lost := sorted(set(dropped.dropna()) - set(map(values.as_text, centers))):
        notes.append(f"Centres left out because none of their rows is complete: {listing(lost)}.")
    if fitted := [call for call, state in coding.recipe.states.items() if {"knots", "value", "center"} & set(state)]:
        notes.append(f"The constants of {listing(fitted)} come from the rows used. R takes them before it drops rows.")
    return notes


def _missing_counts(formula: Formula, kind: Kind, missing: Mapping[str, int]) -> list[str]:
    names = [name for name in names_in(*formula.outcome) if name in missing]
    if not names or not (kind == "count" or formula.response == "cbind"):
        return []
    return [
        f"Check whether the missing counts in {listing(names)} stand for 0, or were suppressed for being small. "
        + values.SUPPRESSION_ADVICE
    ]


def _doubts(coding: Coding, labels: pd.Index) -> list[str]:
    """What was taken as typed although the user may have meant something else."""
    notes = list(coding.recipe.terms.notes)
    if suspects := [label for label in labels if isinstance(label, str) and values.means_missing(label)]:
        notes.append(f"The centre label {listing(suspects)} was kept as a real centre. Leave unknown centres empty.")
    for name, levels in {**coding.recipe.levels, str(labels.name): labels}.items():
        notes += lookalikes(name, levels)
    for recipe in filter(None, [coding.recipe, coding.center_recipe]):
        for name, stated in recipe.types.items():
            if stated["kind"] == "text" and name in recipe.levels:
                notes += values.mixed_note(name, stated["levels"])
    return notes
