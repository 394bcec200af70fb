"""From a table and a formula to the arrays that the model sees.

`build_design` takes the steps in order: choose the rows, read their columns, and code the outcome, the terms and the
groupings. A row that is left out is emptied and never removed, so that a message can point into the user's file.
"""

import ast
import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import identifiability, known_errors, periods, units, values
from lgmm_ppl.data.centers import by_center, code_centers, lookalikes, with_combinations
from lgmm_ppl.data.follow_up import in_days
from lgmm_ppl.data.formula.columns import Column, as_vectors, read_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions, numbers_of
from lgmm_ppl.data.formula.grammar import names_in, parse, source
from lgmm_ppl.data.formula.parser import Formula, Terms, Varying, quoted
from lgmm_ppl.data.formula.summaries import Centers
from lgmm_ppl.data.formula.terms import Recipe, build_terms, variables_of
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector
from lgmm_ppl.data.marks import without_marks
from lgmm_ppl.data.options import DataOptions
from lgmm_ppl.data.outcome import Kind, binary_labels, checked_values
from lgmm_ppl.data.published import doubts, merged, totals
from lgmm_ppl.data.published.counts import count_table
from lgmm_ppl.data.response import Response, labelled_part, read_response, settled_kind
from lgmm_ppl.data.subset import rows_in_subset
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are used, as arrays that cannot be written to."""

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
        for array in (*vars(self).values(), *self.columns.values()):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.center, minlength=self.n_centers)


class Needs(NamedTuple):
    """What the model needs of the table, besides the formula's outcome, fixed terms and centre."""

    kind: Kind
    extra_columns: tuple[str, ...] = ()  # that a user's model reads
    factors: tuple[tuple[str, ...], ...] = ()  # further groupings, each the combinations of some columns
    varying: tuple[Varying, ...] = ()  # the formula's random effects, if they are to be sampled

    @property
    def slope_expressions(self) -> list[ast.expr]:
        return [node for each in self.varying for node in each.slopes.expressions]


@dataclass(frozen=True, eq=False, kw_only=True)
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
    cases: str | None  # the expression for how many cases a row stands for, if not one
    options: DataOptions  # with the cuts and the order of periods that were used
    unit: str | None  # the column of units within centres
    periods: tuple[int | str, ...]  # in time order. Their fixed effects are among the recipe's terms
    lags: tuple[int, ...]  # each period's steps before the latest
    has_unit_effect: bool

    @property
    def period(self) -> str | None:
        return self.options.period

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.recipe.names, *(self.center_recipe.names if self.center_recipe else ()))


class Factor(NamedTuple):
    """A variable of the formula that puts the rows in a few groups."""

    text: str  # as a formula needs it: a column's name if it has the same groups, and otherwise the whole term
    codes: np.ndarray  # (rows,)
    levels: list[str]


class Slopes(NamedTuple):
    """The terms whose coefficients vary by a grouping."""

    recipe: Recipe
    columns: dict[str, np.ndarray]  # by term, as they are: neither centred nor scaled


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The rows as the model sees them, with the labels and the coding that lead back to the user's table."""

    formula: Formula
    rows: Rows
    labels: pd.Index  # of the centres
    coding: Coding
    kind: Kind
    notes: tuple[str, ...]
    units: pd.MultiIndex | None  # (centre, unit or period), sorted by centre
    factors: tuple[Factor, ...]
    levels: Mapping[str, tuple[np.ndarray, pd.Index]]  # of the further groupings
    slopes: tuple[Slopes, ...]  # of each random effect that is to be sampled
    positions: np.ndarray  # of the rows in the user's table
    index: pd.Index  # and their labels there
    cases: np.ndarray  # (rows,): how many each stands for, which is 1, its trials or its exposure
    known_se: str | None  # as a formula needs it
    path: Path | None  # of the file that was read


def wanted_columns(formula: Formula, options: DataOptions, needs: Needs) -> list[str]:
    """All but those of the subset."""
    names = [*formula.columns, *known_errors.columns_for(options.known_se), *filter(None, [options.period])]
    names += names_in(*_covariates(formula, options), *needs.slope_expressions)
    names += [*needs.extra_columns, *(name for parts in needs.factors for name in parts)]
    return list(dict.fromkeys(names))


def build_design(formula: Formula, table: Table, options: DataOptions, needs: Needs) -> Design:
    units.check_period(formula, options.period)
    merged.check_outcome(formula, table)
    chosen = _chosen_rows(formula, table, options, needs)
    table = chosen.table
    kind = chosen.kind
    if kind == "survival":
        table = in_days(formula.outcome[0], table, names_in(*_covariates(formula, options)))
    table, terms, timeline = _with_periods(table, formula.fixed, options)
    errors = known_errors.expression_for(options.known_se, table) if options.known_se else None
    cells = _complete_rows(
        dataclasses.replace(formula, fixed=terms), table, kind, options, needs, errors, chosen.is_left_out
    )
    rows = cells.rows
    vectors = as_vectors(cells.columns, rows)
    scope = Scope(vectors, rows, {})

    # The centres and the outcome
    groupings = {name: cells.labels[name].iloc[rows] for name in _groupings(formula)}
    center_name, unit_name = units.resolved(formula, groupings)
    center, labels = code_centers(groupings[center_name], table.column(center_name), table)
    response = read_response(formula, scope, kind, options.event, options.cuts)
    trials = np.ones(len(rows)) if response.trials is None else response.trials
    cases_text = formula.trials or (formula.exposure if kind == "count" else None)

    # The terms
    if timeline:
        timeline = periods.of_rows(timeline, rows, response.trials)
        matrix, offset, recipe = periods.build_with_periods(terms, vectors, rows, timeline)
    else:
        matrix, offset, recipe = build_terms(terms, vectors, rows)
    cases = _cases(cases_text, scope)
    center_recipe = None
    center_matrix = np.zeros((len(labels), 0))
    if options.parsed_center_terms:
        by_row, _, center_recipe = build_terms(options.parsed_center_terms, vectors, rows, Centers(center, cases))
        center_matrix = by_center(by_row, center_recipe.names, center, labels)
        matrix = np.hstack([matrix, by_row])
    # Counts, event times and known errors have a variance of their own, so one row a centre is enough.
    needs_repeats = kind not in ("count", "any", "survival") and errors is None
    identifiability.check_outcome(response.y, response.trials, center, formula.event_name, needs_repeats)
    names = (*recipe.names, *(center_recipe.names if center_recipe else ()))
    X, column_means, column_sds = identifiability.standardize(matrix, names)
    identifiability.check_centers(center, matrix, str(labels.name))

    # Units or periods within the centres
    variables, _ = variables_of(recipe, vectors, rows)
    within = None
    if unit_name and formula.unit_term:
        unit_levels, unit_codes = np.unique(variables[unit_name].texts, return_inverse=True)
        within = unit_codes, pd.Index(unit_levels.tolist(), name=unit_name)
    elif unit_name:
        within = code_centers(groupings[unit_name], table.column(unit_name), table)
    # One such row cannot show whether its unit or chance made it differ.
    rows_are_noisy = (kind == "binary" and trials.max() <= 1) or (kind == "real" and errors is None)
    layer = units.layer(center, labels, within, timeline, bool(rows_are_noisy))
    if layer.codes is not None and response.trials is not None:
        within_name = str(unit_name or options.period)
        identifiability.check_units(response.y, response.trials, layer.codes, formula.event_name, within_name)

    coding = Coding(
        formula=formula.text,
        center=center_name,
        event_name=formula.event_name,
        recipe=recipe,
        column_means=column_means,
        column_sds=column_sds,
        extra_columns=tuple(needs.extra_columns),
        event=response.event,
        rows_used=len(rows),
        rows_dropped=chosen.rows_in_subset - len(rows),
        missing=cells.missing,
        center_recipe=center_recipe,
        center_matrix=center_matrix,
        cases=cases_text,
        options=dataclasses.replace(options, cuts=response.cuts, period_order=timeline.order if timeline else None),
        unit=unit_name if layer.has_effect else None,
        periods=timeline.labels if timeline else (),
        lags=timeline.lags if timeline else (),
        has_unit_effect=layer.has_effect,
    )
    columns = model_columns(cells.extras, rows, response.cuts)
    if errors is not None:
        columns["known_se"] = checked_values(numbers_of(errors, scope), str(options.known_se), "positive", rows)
    further = {
        name: code_centers(cells.labels[name].iloc[rows], table.column(name), table)
        for name in map(":".join, needs.factors)
    }
    design = Design(
        formula=formula,
        rows=Rows(
            X=X,
            y=response.y,
            center=center,
            offset=offset,
            trials=trials,
            columns=columns,
            n_centers=len(labels),
            unit=layer.codes,
            lag=layer.lag,
        ),
        labels=labels,
        coding=coding,
        kind=kind,
        notes=(),
        units=layer.labels,
        factors=tuple(_factors(recipe, variables, vectors)),
        levels=further,
        slopes=tuple(_slopes(each, vectors, rows) for each in needs.varying),
        positions=rows,
        index=table.frame.index[rows],
        cases=cases,
        known_se=None if errors is None else source(errors),
        path=table.path,
    )
    notes = [*table.notes, *chosen.notes, *_loss_notes(design, cells, chosen), *_doubts(design, response), *layer.notes]
    return dataclasses.replace(design, notes=tuple(notes))


class _Chosen(NamedTuple):
    """The rows that the user asks for, less any totals."""

    table: Table  # with the other rows emptied, as are any cells that are marked as missing
    kind: Kind
    is_left_out: np.ndarray
    rows_in_subset: int
    has_marks: bool
    notes: list[str]


def _chosen_rows(formula: Formula, table: Table, options: DataOptions, needs: Needs) -> _Chosen:
    used = wanted_columns(formula, options, needs)
    table.unread.fetch(used)
    used = list(dict.fromkeys(filter(table.has, used)))
    is_inside = np.ones(len(table), bool)
    unmarked = formula.center_parts or (formula.center,)  # a centre's label is kept, even if it is one of the marks
    notes = list[str]()
    if options.subset is not None:
        is_inside, notes = rows_in_subset(table, options, unmarked)

    def prepared(table: Table) -> tuple[Table, list[str]]:
        table, said = without_marks(table, options.missing, [name for name in used if name not in unmarked])
        for parts in (formula.center_parts, *needs.factors):
            table = with_combinations(table, parts)
        return table, said

    whole = table
    table, marked = prepared(table.emptied(~is_inside, used))
    kind = settled_kind(formula, table, needs.kind)
    if kind == "count" or formula.response == "cbind":
        table = dataclasses.replace(table, counts=_counted(*formula.outcome))
    notes += marked
    is_left_out = ~is_inside
    counts = count_table(formula, kind, table, options.period, is_inside)
    if counts and options.totals == "drop":
        before_subset = None
        if not is_inside.all():
            with contextlib.suppress(InputError):  # the rows outside the subset may hold anything
                whole = dataclasses.replace(prepared(whole)[0], counts=table.counts)
                whole = _without_strays(whole, names_in(*formula.outcome, *formula.fixed.offsets))
                before_subset = count_table(formula, kind, whole, options.period, np.ones(len(whole), bool))
        total_rows, counts, said = totals.find_totals(counts, before_subset, options.subset)
        is_left_out[total_rows] = True
        table = table.emptied(is_left_out & is_inside, used)
        notes += said + doubts.overlap_notes(counts, has_period=options.period is not None)
    if counts:
        notes += doubts.cumulative_notes(counts, options.period_order)
    return _Chosen(table, kind, is_left_out, int(is_inside.sum()), bool(marked), notes)


def _without_strays(table: Table, names: Sequence[str]) -> Table:
    """With each cell of these columns that is no number made missing, as a suppressed count would be."""
    for name in filter(table.has, names):
        _, is_stray = values.read_numbers(table.column(name), table)
        table = table.emptied(np.asarray(is_stray), [name])
    return table


def _counted(*nodes: ast.expr) -> tuple[str, ...]:
    """The columns that the outcome takes as they are, or adds up."""
    found: list[str] = []
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            found += _counted(node.left, node.right)
        elif isinstance(node, ast.Name):
            found.append(node.id)
    return tuple(found)


def _with_periods(table: Table, terms: Terms, options: DataOptions) -> tuple[Table, Terms, periods.Periods | None]:
    """With the column of periods in time order, and among the terms."""
    if options.period is None:
        return table, terms, None
    column = table.column(options.period)
    timeline = periods.read_periods(column, options.period_order, column.name in table.codes)
    table = table.with_column(options.period, periods.period_column(timeline.labels, timeline.codes))
    return table, periods.with_period_term(terms, options.period, timeline), timeline


class _Cells(NamedTuple):
    """The columns in use, over all the table's rows, and which rows they leave."""

    columns: dict[str, Column]  # that expressions read
    extras: dict[str, pd.Series]  # numbers that a user's model reads
    labels: dict[str, pd.Series]  # of the centres, the units and any further groupings
    rows: np.ndarray  # the positions of the rows that are used
    missing: dict[str, int]  # by column
    is_incomplete: np.ndarray
    is_empty: np.ndarray  # nothing is expected of the row
    notes: list[str]


def _complete_rows(
    formula: Formula,
    table: Table,
    kind: Kind,
    options: DataOptions,
    needs: Needs,
    errors: ast.expr | None,
    is_left_out: np.ndarray,
) -> _Cells:
    columns = _read_columns(formula, table, kind, options, needs, errors)
    extras = {name: values.as_numbers(table.column(name), table) for name in needs.extra_columns}
    groupings = [*_groupings(formula), *map(":".join, needs.factors)]
    labels = {name: values.as_labels(table.column(name)) for name in groupings}
    every = {name: cells for name, (_, cells) in columns.items()} | extras | labels
    merged.check_filled(formula, every, ~is_left_out)
    absent = {name: cells.isna().to_numpy() & ~is_left_out for name, cells in every.items()}
    missing = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    is_incomplete = np.logical_or.reduce(list(absent.values()))
    rows = np.flatnonzero(~is_incomplete & ~is_left_out)
    if not len(rows):
        raise InputError(f"No row is complete. Missing values by column: {_counts(missing)}.")
    is_empty = np.zeros(len(table), bool)
    notes: list[str] = []
    if kind in ("count", "any") and formula.response is None:
        is_empty[rows], notes = doubts.nothing_expected(formula, Scope(as_vectors(columns, rows), rows, {}))
    return _Cells(
        columns=columns,
        extras=extras,
        labels=labels,
        rows=rows[~is_empty[rows]],
        missing=missing,
        is_incomplete=is_incomplete,
        is_empty=is_empty,
        notes=notes,
    )


def _groupings(formula: Formula) -> list[str]:
    """The columns of the centre and the unit."""
    has_unit_column = formula.unit is not None and not formula.unit_term
    return [formula.center, str(formula.unit)] if has_unit_column else [formula.center]


def _covariates(formula: Formula, options: DataOptions) -> list[ast.expr]:
    center_terms = options.parsed_center_terms
    return [*formula.fixed.expressions, *(center_terms.expressions if center_terms else ())]


def _read_columns(
    formula: Formula, table: Table, kind: Kind, options: DataOptions, needs: Needs, errors: ast.expr | None
) -> dict[str, Column]:
    covariates = _covariates(formula, options) + needs.slope_expressions
    # The size of a centre's total is a fair centre term, although it is written with the outcome's columns.
    rivals = names_in(*(formula.fixed.expressions if formula.response == "cbind" else covariates))
    if shared := [part.id for part in formula.outcome if isinstance(part, ast.Name) and part.id in rivals]:
        raise InputError(f"The outcome {shared[0]!r} is also among the covariates.")
    coded = labelled_part(formula, kind)
    numeric = [*(part for part in formula.outcome if part is not coded), *formula.fixed.offsets]
    numeric += filter(None, [errors])
    check_functions(*formula.outcome, *covariates, *numeric)
    if isinstance(coded, ast.Name):
        outcome: Column = "factor", binary_labels(table.column(coded.id), table)
        return {coded.id: outcome} | read_columns(table, covariates, numeric)
    return read_columns(table, [*filter(None, [coded]), *covariates], numeric)


def _cases(text: str | None, scope: Scope) -> np.ndarray:
    """An offset that is too large for exp() is refused later, with its likely cause."""
    try:
        return numbers_of(parse(text or "1"), scope)
    except InputError:
        return np.ones(len(scope.rows))


def _factors(recipe: Recipe, variables: Mapping[str, Vector], columns: Mapping[str, Vector]) -> Iterator[Factor]:
    """However they are written, and whether or not they have a main effect. A number with two values is one too."""
    for name, x in variables.items():
        if x.kind not in CATEGORICAL and (x.kind != "number" or len(pd.unique(x.values)) != 2):
            continue
        _, first, codes = np.unique(x.values, return_index=True, return_inverse=True)
        node = recipe.terms.variables[name]
        own = [column for column in names_in(node) if column in columns]
        text = source(node)
        if len(own) == 1 and len(pd.unique(columns[own[0]].values)) == len(first):
            x = columns[own[0]]
            text = quoted(own[0])
        yield Factor(text, codes, dataclasses.replace(x, values=x.values[first]).texts.tolist())


def _slopes(each: Varying, vectors: Mapping[str, Vector], rows: np.ndarray) -> Slopes:
    """Without an intercept, a factor has a slope for every level."""
    matrix, _, recipe = build_terms(each.slopes, vectors, rows, has_intercept=each.has_intercept)
    return Slopes(recipe, dict(zip(recipe.names, matrix.T, strict=True)))


def model_columns(
    extras: Mapping[str, pd.Series], rows: np.ndarray, cuts: Sequence[float] | None
) -> dict[str, np.ndarray]:
    """The further columns, under the names by which the model reads them."""
    found = {name: column.to_numpy()[rows] for name, column in extras.items()}
    for name, column in found.items():
        values.check_finite(column, f"Column {name!r}", rows)
    return found | cut_columns(cuts or (), len(rows))


def cut_columns(cuts: Sequence[float], rows: int) -> dict[str, np.ndarray]:
    """As columns, and not as constants of the model, so that other cuts compile nothing."""
    return {f"cut {j + 1:02}": np.full(rows, float(cut)) for j, cut in enumerate(cuts)}


def _counts(missing: Mapping[str, int]) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in missing.items())


def _is_of_counts(design: Design) -> bool:
    return design.kind == "count" or design.formula.response == "cbind"


def _loss_notes(design: Design, cells: _Cells, chosen: _Chosen) -> list[str]:
    """On the rows and centres that were left out, and what follows from that."""
    coding = design.coding
    notes = list(cells.notes)
    if coding.missing:
        dropped = cells.is_incomplete.sum()
        total = dropped + coding.rows_used
        notes.append(f"Dropped {dropped:,} of {total:,} rows for missing values ({_counts(coding.missing)}).")
    reasons = {"none of their rows is complete": cells.is_incomplete, "nothing is expected of them": cells.is_empty}
    for reason, is_lost in reasons.items():
        centers = set(cells.labels[coding.center][is_lost].dropna())
        if centers and (lost := sorted(centers - set(map(values.as_text, design.labels)))):
            notes.append(f"Centres left out because {reason}: {listing(lost)}.")
    states = {**coding.recipe.states, **(coding.center_recipe.states if coding.center_recipe else {})}
    fitted = [call for call, state in states.items() if {"knots", "value", "center"} & set(state)]
    if fitted and (coding.missing or chosen.rows_in_subset < len(chosen.table)):
        notes.append(
            f"The constants of {listing(fitted)} come from the rows used. R takes them from all the rows, before it "
            "drops any or takes a subset."
        )
    lacking = [name for name in names_in(*design.formula.outcome) if name in coding.missing]
    if lacking and _is_of_counts(design) and not chosen.has_marks:
        notes.append(
            f"Check whether the missing counts in {listing(lacking)} stand for 0, or were suppressed for being small. "
            + values.SUPPRESSION_ADVICE
        )
    return notes


def _doubts(design: Design, response: Response) -> list[str]:
    """What was taken as typed although the user may have meant something else."""
    coding = design.coding
    labels = design.labels
    notes = totals.label_notes(labels) if coding.options.totals == "drop" else []
    if _is_of_counts(design) or design.known_se:
        within = [codes for codes in (design.rows.unit, *(each.codes for each in design.factors)) if codes is not None]
        notes += doubts.shared_names(design.rows.center, labels, within)
    notes += coding.recipe.terms.notes
    unknown = [label for label in labels if values.means_missing(str(label)) or str(label) in coding.options.missing]
    if unknown:
        notes.append(f"The centre label {listing(unknown)} was kept as a real centre. Leave unknown centres empty.")
    further = {name: index for name, (_, index) in design.levels.items()}
    for name, levels in {**coding.recipe.levels, **further, str(labels.name): labels}.items():
        notes += lookalikes(name, levels)
    for recipe in filter(None, [coding.recipe, coding.center_recipe]):
        for name, stated in recipe.types.items():
            if stated["kind"] == "text" and name in recipe.levels:
                notes += values.mixed_note(name, stated["levels"])
    return [*notes, *response.notes]
