"""From a table and a formula to the arrays that the model sees."""

import ast
import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from lgmm_ppl.data import identifiability, periods, selection, units, values
from lgmm_ppl.data.centers import by_center, code_centers, lookalikes
from lgmm_ppl.data.follow_up import in_days
from lgmm_ppl.data.formula.columns import Column, as_vectors, read_columns
from lgmm_ppl.data.formula.expressions import Scope, check_functions
from lgmm_ppl.data.formula.grammar import names_in, source
from lgmm_ppl.data.formula.parser import Formula, Terms, quoted
from lgmm_ppl.data.formula.terms import Recipe, build_terms, variables_of
from lgmm_ppl.data.formula.vectors import CATEGORICAL, Vector
from lgmm_ppl.data.outcome import Kind, binary_labels, checked_values
from lgmm_ppl.data.published import doubts, merged, totals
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
    period_order: tuple[str, ...] = ()
    factors: Sequence[Sequence[str]] = ()  # further groupings, each the combinations of some columns
    slopes: Sequence[Terms] = ()  # that vary by a grouping
    subset: str | None = None
    marks: tuple[str, ...] = ()  # of suppressed values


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
    period_order: tuple[str, ...] = ()  # as it was stated
    subset: str | None = None
    marks: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.recipe.names, *(self.center_recipe.names if self.center_recipe else ()))

    def alpha(self, beta: np.ndarray) -> np.ndarray:
        """The centre terms' coefficients on the user's scale, from the model's beta (..., terms)."""
        return (beta / self.column_sds)[..., len(self.recipe.names) :]


class Factor(NamedTuple):
    """A variable of the formula that puts the rows in a few groups."""

    text: str  # as a formula needs it: a column's name if it has the same groups, and otherwise the whole term
    codes: np.ndarray  # (rows,)
    levels: list[str]


@dataclass(frozen=True, eq=False)
class Design:
    formula: Formula
    rows: Rows
    labels: pd.Index
    coding: Coding
    kind: Kind
    notes: tuple[str, ...]
    units: pd.MultiIndex | None = None  # (centre, unit or period), sorted by centre
    factors: tuple[Factor, ...] = ()
    levels: Mapping[str, tuple[np.ndarray, pd.Index]] = field(default_factory=dict)  # of the request's factors
    slopes: tuple[dict[str, np.ndarray], ...] = ()  # the columns of the request's slopes, as they are
    positions: np.ndarray | None = None  # of the rows in the user's table


def wanted_columns(
    formula: Formula, center_terms: Terms | None, known_se: str | None, period: str | None = None
) -> list[str]:
    of_centers = names_in(*center_terms.expressions if center_terms else ())
    return [*formula.columns, *of_centers, *filter(None, [known_se, period])]


def build_design(formula: Formula, table: Table, request: Request) -> Design:
    for parts in (formula.center_parts, *request.factors):
        table = with_combinations(table, parts)
    used = wanted_columns(formula, request.center_terms, request.known_se, request.period)
    used += [*request.extra_columns, *names_in(*(x for each in request.slopes for x in each.expressions))]
    used = [name for name in used if table.has(name)]
    is_outside, chosen = selection.left_out(table, request.subset, request.marks)
    whole, marked = selection.without_marks(table, request.marks, [n for n in used if n != formula.center], ~is_outside)
    table = whole.emptied(is_outside, used)
    kind, period = settled_kind(formula, table, request.kind), request.period
    if kind == "count" or formula.response == "cbind":
        table = dataclasses.replace(table, counts=_counted(*formula.outcome))
    units.check_period(formula, period)
    merged.check_outcome(formula, table)
    is_total, notes = totals.find_totals(formula, kind, table)
    if request.subset and not is_total.any():  # the subset may have kept a total, and left out some of its parts
        with contextlib.suppress(InputError):
            in_whole, said = totals.find_totals(formula, kind, dataclasses.replace(whole, counts=table.counts))
            is_total, notes = (in_whole & ~is_outside, said) if (in_whole & ~is_outside).any() else (is_total, notes)
    notes, is_total = [*chosen, *marked, *notes], is_total | is_outside
    table = table.emptied(is_total, wanted_columns(formula, request.center_terms, request.known_se, period))
    if kind == "survival":
        table = in_days(formula.outcome[0], table, names_in(*_covariates(formula, request.center_terms)))
    terms, timeline = formula.fixed, None
    if period is not None:
        column = table.column(period)
        timeline = periods.read_periods(column, request.period_order, column.name in table.codes)
        table = table.with_column(period, periods.period_column(timeline.labels, timeline.codes))
        terms = periods.with_period_term(terms, period, timeline)

    columns = _read_columns(dataclasses.replace(formula, fixed=terms), table, kind, request)
    extras = {
        name: values.as_numbers(table.column(name), table)
        for name in (*request.extra_columns, *filter(None, [request.known_se]))
    }
    groupings = {
        name: values.as_labels(table.column(name))
        for name in filter(None, [formula.center, None if formula.unit_term else formula.unit])
    }
    further_labels = {":".join(parts): values.as_labels(table.column(":".join(parts))) for parts in request.factors}
    cells = {**{name: read for name, (_, read) in columns.items()}, **extras, **groupings, **further_labels}
    merged.check_filled(formula, cells, ~is_total)
    complete, missing = _complete_rows(cells, is_total)
    is_empty = np.zeros(len(complete), bool)
    if kind in ("count", "any") and formula.response is None:
        rows = np.flatnonzero(complete)
        is_empty[rows], empty_notes = doubts.nothing_expected(formula, Scope(as_vectors(columns, rows), rows, {}))
        complete, notes = complete & ~is_empty, notes + empty_notes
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

    variables, within = variables_of(recipe, vectors, rows)[0], None
    if unit_name and formula.unit_term:
        codes, levels = np.unique(variables[unit_name].texts, return_inverse=True)[::-1]
        within = codes, pd.Index(levels.tolist(), name=unit_name)
    elif unit_name:
        within = code_centers(groupings[unit_name][complete], table.column(unit_name), table)
    # One such row cannot show whether its unit or chance made it differ.
    rows_are_noisy = (kind == "binary" and trials.max() <= 1) or (kind == "real" and request.known_se is None)
    layer = units.layer(center, index, within, timeline, bool(rows_are_noisy))
    if layer.codes is not None and response.trials is not None:
        identifiability.check_units(
            response.y, response.trials, layer.codes, formula.event_name, str(unit_name or period)
        )
    coding = Coding(
        formula.text, center_name, formula.event_name, recipe, means, sds, tuple(request.extra_columns),
        response.event, len(rows), int((~complete & ~is_outside).sum()), missing,
        center_recipe, center_matrix, request.known_se,
        response.cuts, unit_name if layer.has_effect else None, period, timeline.labels if timeline else (),
        timeline.lags if timeline else (), layer.has_effect, timeline.order if timeline else (),
        request.subset, request.marks,
    )  # fmt: skip
    further = model_columns(coding, extras, rows)
    arrays = Rows(X, response.y, center, offset, trials, further, len(index), layer.codes, layer.lag)
    notes += _losses(coding, labels[~complete & ~is_total & ~is_empty], labels[is_empty], index)
    notes += [] if marked else _missing_counts(formula, kind, missing)
    factors = tuple(_factors(recipe, variables, vectors))
    if kind == "count" or formula.response == "cbind" or request.known_se:
        cells_within = [codes for codes in (layer.codes, *(each.codes for each in factors)) if codes is not None]
        notes += doubts.shared_names(center, index, cells_within)
    notes += [*_doubts(coding, index), *response.notes, *layer.notes]
    coded = {name: code_centers(read[complete], table.column(name), table) for name, read in further_labels.items()}
    notes += [note for name, (_, found) in coded.items() if name != center_name for note in lookalikes(name, found)]
    built = [build_terms(each, vectors, rows) for each in request.slopes]
    slopes = tuple(dict(zip(made.names, numbers.T, strict=True)) for numbers, _, made in built)
    return Design(
        formula, arrays, index, coding, kind, (*table.notes, *notes), layer.labels, factors, coded, slopes, rows
    )


def with_combinations(table: Table, names: Sequence[str]) -> Table:
    """With a column a:b, whose labels are those of a and b together."""
    if len(names) < 2:
        return table
    first, *others = (values.as_labels(table.column(name)).astype(object) for name in names)
    return table.with_column(":".join(names), first.str.cat(others, sep=":"))


def _counted(*nodes: ast.expr) -> tuple[str, ...]:
    """The columns that the outcome takes as they are, or adds up."""
    found: list[str] = []
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            found += _counted(node.left, node.right)
        elif isinstance(node, ast.Name):
            found.append(node.id)
    return tuple(found)


def _factors(recipe: Recipe, variables: Mapping[str, Vector], columns: Mapping[str, Vector]) -> Iterator[Factor]:
    """However they are written, and whether or not they have a main effect. A number with two values is one too."""
    for name, x in variables.items():
        if x.kind not in CATEGORICAL and (x.kind != "number" or len(pd.unique(x.values)) != 2):
            continue
        _, first, codes = np.unique(x.values, return_index=True, return_inverse=True)
        node = recipe.terms.variables[name]
        own = [column for column in names_in(node) if column in columns]
        if len(own) == 1 and len(pd.unique(columns[own[0]].values)) == len(first):
            x, text = columns[own[0]], quoted(own[0])
        else:
            text = source(node)
        yield Factor(text, codes, dataclasses.replace(x, values=x.values[first]).texts.tolist())


def _covariates(formula: Formula, center_terms: Terms | None) -> list[ast.expr]:
    return [*formula.fixed.expressions, *(center_terms.expressions if center_terms else ())]


def _read_columns(formula: Formula, table: Table, kind: Kind, request: Request) -> dict[str, Column]:
    covariates = _covariates(formula, request.center_terms) + [x for each in request.slopes for x in each.expressions]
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


def model_columns(coding: Coding, extras: Mapping[str, pd.Series], rows: np.ndarray) -> dict[str, np.ndarray]:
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


def _losses(coding: Coding, dropped: pd.Series, empty: pd.Series, centers: pd.Index) -> list[str]:
    """`dropped` and `empty` hold the centres of the rows with missing values, and of those with nothing expected."""
    notes = []
    if coding.missing:
        total = len(dropped) + coding.rows_used
        notes.append(f"Dropped {len(dropped):,} of {total:,} rows for missing values ({_counts(coding.missing)}).")
    for labels, reason in ((dropped, "none of their rows is complete"), (empty, "nothing is expected of them")):
        if len(labels) and (lost := sorted(set(labels.dropna()) - set(map(values.as_text, centers)))):
            notes.append(f"Centres left out because {reason}: {listing(lost)}.")
    if not coding.missing:
        return notes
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
