"""Rows to predict, coded as the fit's own rows were."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import periods, values
from lgmm_ppl.data.centers import by_center, places_among, with_combinations
from lgmm_ppl.data.design import Coding, Design, Rows, model_columns
from lgmm_ppl.data.files.sources import Data, ReadingOptions, read_table
from lgmm_ppl.data.formula.columns import as_vectors, read_columns, reread_columns
from lgmm_ppl.data.formula.expressions import Scope, numbers_of
from lgmm_ppl.data.formula.grammar import called, names_in, parse
from lgmm_ppl.data.formula.summaries import BY_CENTER, Centers
from lgmm_ppl.data.formula.terms import Recipe, rebuild_terms, variables_of
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.marks import without_marks
from lgmm_ppl.data.table import Table, name_key
from lgmm_ppl.errors import InputError, listing


class NewRows(NamedTuple):
    """Rows to predict, and where they stand in the fit. A place is -1 if it is new."""

    table: Table
    rows: Rows  # each as a centre of its own
    center: np.ndarray  # its place among the fit's centres
    unit: np.ndarray  # and among the fit's units, or periods of centres
    lag: np.ndarray  # steps before the latest period. It is 0 for a later one
    notes: list[str]


def read_new_rows(coding: Coding, data: Data, reading: ReadingOptions, more: Sequence[str] = ()) -> Table:
    """`more` names any further columns that are needed."""
    covariates = [*coding.recipe.types, *coding.extra_columns, *filter(None, [coding.unit, coding.period]), *more]
    if coding.center_recipe:
        covariates += [*coding.center_recipe.types, *names_in(parse(coding.cases or "1"))]
    of_center = [coding.center, *coding.center.split(":")]
    table = read_table(data, [*covariates, *of_center], **reading)
    table, _ = without_marks(table, coding.options.missing, [name for name in covariates if name not in of_center])
    return table


def code_new_rows(coding: Coding, table: Table, centers: pd.Index, units: pd.Index | None = None) -> NewRows:
    """The outcome and the centre may be absent, and so may the centre terms' columns if no centre is new."""
    rows = np.arange(len(table))
    labels = _labels(table, coding.center)
    places = places_among(centers, labels)
    new = np.flatnonzero(places < 0)
    notes = _new_level_notes(labels, places, coding.center, "centres")
    variables, offset = _variables(coding, coding.recipe, table, rows)
    of_centers = coding.center_matrix[places]
    if coding.center_recipe and len(new):
        cases, said = _cases(coding, coding.center_recipe, table, new)
        of_centers[new] = _center_terms(coding, coding.center_recipe, table, new, labels.iloc[new], cases)
        notes += said
    matrix = np.hstack([rebuild_terms(coding.recipe, variables, rows), of_centers])
    extras = {name: values.as_numbers(table.column(name), table) for name in coding.extra_columns}
    _check_present(extras, rows)
    ones = np.ones(len(rows))
    columns = model_columns(extras, rows, coding.options.cuts)
    if coding.options.known_se:
        columns["known_se"] = ones  # the mean does not depend on it
    X = (matrix - coding.column_means) / coding.column_sds
    lag = np.zeros(len(rows), int)
    if coding.period:
        lag = np.array([*coding.lags, 0])[_period_codes(coding, table)]
    return NewRows(
        table=table,
        rows=Rows(X=X, y=ones, center=rows, offset=offset, trials=ones, columns=columns, n_centers=len(rows)),
        center=places,
        unit=np.full(len(rows), -1) if units is None or units.empty else _unit_places(coding, table, units),
        lag=lag,
        notes=notes,
    )


def grouping_columns(design: Design) -> list[str]:
    """The columns of a sampled model's further groupings and slopes."""
    of_groupings = [part for name in design.levels for part in (name, *name.split(":"))]
    return [*of_groupings, *(name for slopes in design.slopes for name in slopes.recipe.types)]


def code_new_groupings(design: Design, table: Table) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For a sampled model: each row's place among the levels of each grouping, or -1; and the slopes' columns."""
    rows = np.arange(len(table))
    places = {name: places_among(levels, _labels(table, name)) for name, (_, levels) in design.levels.items()}
    slopes: dict[str, np.ndarray] = {}
    for recipe, _ in design.slopes:
        variables, _ = _variables(design.coding, recipe, table, rows)
        slopes.update(zip(recipe.names, rebuild_terms(recipe, variables, rows).T, strict=True))
    return places, slopes


def new_grouping_notes(design: Design, table: Table) -> list[str]:
    """On the rows whose level of a further grouping is not known."""
    notes = []
    for name, (_, levels) in design.levels.items():
        if name != design.coding.center:
            labels = _labels(table, name)
            notes += _new_level_notes(labels, places_among(levels, labels), name, f"levels of {name!r}")
    return notes


def _new_level_notes(labels: pd.Series, places: np.ndarray, column: str, kind: str) -> list[str]:
    new = np.flatnonzero(places < 0)
    if not len(new):
        return []
    which = listing(labels.iloc[new].dropna().unique()) or f"no {column!r} given"
    return [f"{len(new):,} of {len(places):,} rows were predicted as from new {kind} ({which})."]


def _unit_places(coding: Coding, table: Table, units: pd.Index) -> np.ndarray:
    """Rows with no column of periods are from the latest. A later period is a new unit."""
    if coding.period:
        within = np.array([*coding.periods, None], object)[_period_codes(coding, table)]
    elif coding.unit in coding.recipe.terms.variables and not table.has(coding.unit):
        variables, _ = _variables(coding, coding.recipe, table, np.arange(len(table)))
        within = variables[coding.unit].texts
    else:
        within = _labels(table, str(coding.unit)).to_numpy(object)
    return places_among(units, zip(_labels(table, coding.center), within, strict=True))


def _variables(
    coding: Coding, recipe: Recipe, table: Table, rows: np.ndarray, centers: Centers | None = None
) -> tuple[dict[str, Vector], np.ndarray]:
    """A later period takes the latest period's effect. Any other term, such as year - born, sees the row's own."""

    def evaluated(recipe: Recipe, table: Table) -> tuple[dict[str, Vector], np.ndarray]:
        columns = reread_columns(table, recipe.types)
        _check_present({name: read for name, (_, read) in columns.items()}, rows)
        return variables_of(recipe, as_vectors(columns, rows, drops_levels=False), rows, centers)

    if coding.period is None:
        return evaluated(recipe, table)
    codes = _period_codes(coding, table)
    count = len(coding.periods)
    latest = periods.period_column(coding.periods, np.minimum(codes, count - 1))
    variables, offset = evaluated(recipe, table.with_column(coding.period, latest))
    factors = periods.period_factors(recipe.terms, coding.period, coding.periods)
    not_factors = {name: node for name, node in recipe.terms.variables.items() if name not in factors}
    others = replace(recipe.terms, variables=not_factors)
    if codes.max() < count or name_key(coding.period) not in map(name_key, names_in(*others.expressions)):
        return variables, offset
    if isinstance(coding.periods[0], str):
        raise InputError(
            f"The formula uses the labels of {coding.period!r} within a term, so a period after "
            f"{coding.periods[-1]!r} cannot be predicted."
        )
    own, offset = evaluated(replace(recipe, terms=others), table)
    return variables | own, offset


def _center_terms(
    coding: Coding, recipe: Recipe, table: Table, rows: np.ndarray, labels: pd.Series, cases: np.ndarray
) -> np.ndarray:
    """By row. Rows with no label share their summaries, but may be from different centres."""
    groups, distinct = pd.factorize(labels, use_na_sentinel=False)
    variables, _ = _variables(coding, recipe, table, rows, Centers(groups, cases))
    by_row = rebuild_terms(recipe, variables, rows)
    is_named = labels.notna()
    if is_named.any():
        by_center(by_row[is_named], recipe.names, groups[is_named], distinct)  # refuses a term that varies
    return by_row


def _cases(coding: Coding, recipe: Recipe, table: Table, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """How many each row stands for. Rows to predict may well lack their trials, and are then one case each."""
    node = parse(coding.cases or "1")
    if all(map(table.has, names_in(node))):
        columns = read_columns(table, [], [node])
        if not any(cells.iloc[rows].hasnans for _, cells in columns.values()):
            return numbers_of(node, Scope(as_vectors(columns, rows), rows, {})), []
    calls = {called(part) for term in recipe.terms.expressions for part in ast.walk(term)}
    is_weighted = bool(calls & BY_CENTER - {"sum", "n"})
    note = f"The new centres' rows do not all give {coding.cases}, so each counts as one case in the centre terms."
    return np.ones(len(rows)), [note] if is_weighted else []


def _labels(table: Table, name: str) -> pd.Series:
    if not table.has(name) and all(map(table.has, name.split(":"))):
        table = with_combinations(table, name.split(":"))
    return values.as_labels(table.column(name)) if table.has(name) else pd.Series([None] * len(table))


def _period_codes(coding: Coding, table: Table) -> np.ndarray:
    """Each row's position among the fit's periods, or one more than the last if it is later."""
    name = str(coding.period)
    if not table.has(name):
        return np.full(len(table), len(coding.periods) - 1)
    return periods.new_periods(table.column(name), coding.periods, coding.options.period_order)


def _check_present(columns: Mapping[str, pd.Series], rows: np.ndarray) -> None:
    for name, column in columns.items():
        absent = rows[column.isna().to_numpy()[rows]]
        if len(absent):
            raise InputError(
                f"Column {name!r} is missing in data rows {listing(absent + 1)}, which cannot be predicted."
            )
