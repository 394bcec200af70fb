"""Rows to predict, coded as the fit's own rows were."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lgmm_ppl.data import periods, values
from lgmm_ppl.data.centers import by_center, places_among
from lgmm_ppl.data.design import Coding, Rows, model_columns, with_combinations
from lgmm_ppl.data.formula.columns import as_vectors, reread_columns
from lgmm_ppl.data.formula.grammar import names_in
from lgmm_ppl.data.formula.terms import Recipe, rebuild_terms, variables_of
from lgmm_ppl.data.formula.vectors import Vector
from lgmm_ppl.data.table import Table, name_key
from lgmm_ppl.errors import InputError, listing


def code_new_rows(coding: Coding, table: Table, centers: pd.Index) -> tuple[Rows, np.ndarray, pd.Series]:
    """Rows to predict, each as a centre of its own; their places among the fit's `centers` (-1 if new); their labels.

    The outcome and the centre may be absent, and so may the centre terms' columns if no centre is new.
    """
    size, rows, labels = len(table.frame), np.arange(len(table.frame)), _labels(table, coding.center)
    places = places_among(centers, labels)
    variables, offset = _variables(coding, coding.recipe, table, rows)
    by_row, new = coding.center_matrix[places], np.flatnonzero(places < 0)
    if coding.center_recipe and len(new):
        by_row[new] = _center_terms(coding, coding.center_recipe, table, new, labels.iloc[new])
    X = (np.hstack([rebuild_terms(coding.recipe, variables, rows), by_row]) - coding.column_means) / coding.column_sds
    extras = {name: values.as_numbers(table.column(name), table) for name in coding.extra_columns}
    _check_present(extras, rows)
    extras |= {coding.known_se: pd.Series(np.ones(size))} if coding.known_se else {}  # the mean does not depend on it
    coded = Rows(X, np.ones(size), rows, offset, np.ones(size), model_columns(coding, extras, rows), size)
    return coded, places, labels


def new_units(coding: Coding, table: Table, units: pd.MultiIndex) -> np.ndarray:
    """Each new row's position among the fit's `units`, or -1.

    Rows with no column of periods are from the latest. A later period is a new unit.
    """
    if coding.period:
        within = np.array([*coding.periods, None], object)[_periods(coding, table)]
    elif coding.unit in coding.recipe.terms.variables and not table.has(coding.unit):
        within = _variables(coding, coding.recipe, table, np.arange(len(table.frame)))[0][coding.unit].texts
    else:
        within = _labels(table, str(coding.unit)).to_numpy(object)
    return places_among(units, zip(_labels(table, coding.center), within, strict=True))


def _variables(
    coding: Coding, recipe: Recipe, table: Table, rows: np.ndarray, center: np.ndarray | None = None
) -> tuple[dict[str, Vector], np.ndarray]:
    """A later period takes the latest period's effect. Any other term, such as year - born, sees the row's own."""

    def evaluated(recipe: Recipe, table: Table) -> tuple[dict[str, Vector], np.ndarray]:
        columns = reread_columns(table, recipe.types)
        _check_present({name: read for name, (_, read) in columns.items()}, rows)
        return variables_of(recipe, as_vectors(columns, rows, drops_levels=False), rows, center)

    if coding.period is None:
        return evaluated(recipe, table)
    codes, count = _periods(coding, table), len(coding.periods)
    latest = periods.period_column(coding.periods, np.minimum(codes, count - 1))
    variables, offset = evaluated(recipe, table.with_column(coding.period, latest))
    factors = periods.period_factors(recipe.terms, coding.period, coding.periods)
    others = replace(
        recipe.terms, variables={n: node for n, node in recipe.terms.variables.items() if n not in factors}
    )
    if codes.max() < count or name_key(coding.period) not in map(name_key, names_in(*others.expressions)):
        return variables, offset
    if isinstance(coding.periods[0], str):
        raise InputError(
            f"The formula uses the labels of {coding.period!r} within a term, so a period after "
            f"{coding.periods[-1]!r} cannot be predicted."
        )
    own, offset = evaluated(replace(recipe, terms=others), table)
    return variables | own, offset


def _center_terms(coding: Coding, recipe: Recipe, table: Table, rows: np.ndarray, labels: pd.Series) -> np.ndarray:
    """By row. Rows with no label share their summaries, but may be from different centres."""
    groups, distinct = pd.factorize(labels, use_na_sentinel=False)
    by_row, is_named = rebuild_terms(recipe, _variables(coding, recipe, table, rows, groups)[0], rows), labels.notna()
    if is_named.any():
        by_center(by_row[is_named], recipe.names, groups[is_named], distinct)  # refuses a term that varies
    return by_row


def _labels(table: Table, name: str) -> pd.Series:
    if not table.has(name) and all(map(table.has, name.split(":"))):
        table = with_combinations(table, name.split(":"))
    return values.as_labels(table.column(name)) if table.has(name) else pd.Series([None] * len(table.frame))


def _periods(coding: Coding, table: Table) -> np.ndarray:
    if not table.has(name := str(coding.period)):
        return np.full(len(table.frame), len(coding.periods) - 1)
    return periods.new_periods(table.column(name), coding.periods, coding.period_order)


def _check_present(columns: Mapping[str, pd.Series], rows: np.ndarray) -> None:
    for name, column in columns.items():
        if len(absent := rows[column.isna().to_numpy()[rows]]):
            raise InputError(
                f"Column {name!r} is missing in data rows {listing(absent + 1)}, which cannot be predicted."
            )
