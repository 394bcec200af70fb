"""From a formula, a table and the options to the rows and the model. Every entry point starts here."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lgmm_ppl.data.design import Design, Needs, build_design, wanted_columns
from lgmm_ppl.data.files.sources import Data, read_table
from lgmm_ppl.data.formula.grammar import names_in, source
from lgmm_ppl.data.formula.parser import Formula, Varying, parse_formula, quoted, sample_call, split_effects
from lgmm_ppl.data.identifiability import check_noise, offset_doubts
from lgmm_ppl.data.subset import parse_subset
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, NeedsSampling
from lgmm_ppl.fitting.options import Options
from lgmm_ppl.fitting.units import layered_data, measured_from_latest
from lgmm_ppl.model.checks import contract
from lgmm_ppl.model.data import LEVEL, SLOPE, ColumnNeeded, FactorNeeded, Grouping, ModelData
from lgmm_ppl.model.families import is_log_link
from lgmm_ppl.model.spec import ModelSpec

_FAR_ORIGIN = 2.0  # times a covariate's range, by which its values may lie from 0 before its slope gets a warning


@dataclass(frozen=True, eq=False)
class Prepared:
    """The rows and the model, checked against each other."""

    design: Design
    spec: ModelSpec
    options: Options
    varying: tuple[Varying, ...] = ()  # a built-in model's random effects, the centre's first, if it is to be sampled


def read(formula: str, data: Data, options: Options, more: Sequence[str] = ()) -> Table:
    """The columns that the formula and the options use, whether the model is then fitted or sampled."""
    try:
        parsed, needs = parse_formula(formula), Needs("any")
    except NeedsSampling:
        parsed, needs = _with_further_effects(formula, None)
    wanted = [*wanted_columns(parsed, options.data, needs), *more]
    if options.data.subset is not None:
        wanted += names_in(parse_subset(options.data.subset))
    reading = options.data
    return read_table(data, wanted, decimal=reading.decimal, encoding=reading.encoding, sheet=reading.sheet)


def prepare(
    formula: str, data: Data, options: Options, components: int, *, is_sampled: bool = False, center: str | None = None
) -> Prepared:
    """A model that is sampled may have any effects. For any other, further effects raise `NeedsSampling`."""
    parsed, needs = _with_further_effects(formula, center) if is_sampled else (parse_formula(formula), Needs("any"))
    if (
        is_log_link(options.model.link)
        and options.model.family in ("bernoulli", "binomial")
        and parsed.response != "Surv"
    ):
        raise _log_link_error(formula, parsed, read(formula, data, options), options)
    spec = options.model.spec(parsed.response, has_known_errors=options.data.known_se is not None)
    if options.data.cuts is not None and parsed.response != "Surv":
        raise InputError("cuts applies to a survival outcome, Surv(time, status).")
    table = read(formula, data, options)
    if spec.model is None:
        design = build_design(parsed, table, options.data, needs._replace(kind=spec.builtin.kind))
    else:
        _check_own_model(formula, options, needs, is_sampled)
        needs = Needs("survival" if parsed.response == "Surv" and is_sampled else "any")
        design = _design_for_own_model(parsed, table, options, needs, components, is_sampled)
    design = measured_from_latest(design)
    if center is not None and center != design.coding.center:
        split_effects(formula, center)  # which refuses a centre that is no grouping
        raise NeedsSampling(f"A fit takes {design.coding.center!r} for the centre. {sample_call(formula)}")
    notes = [*_outcome_doubts(design, spec), *_slope_doubts(design, needs.varying)]
    return Prepared(dataclasses.replace(design, notes=(*design.notes, *notes)), spec, options, needs.varying)


def _with_further_effects(formula: str, center: str | None) -> tuple[Formula, Needs]:
    """The formula with the centre's intercept alone, and what the other effects need."""
    simpler, varying = split_effects(formula, center)
    factors = tuple(each.grouping for each in varying)
    return parse_formula(simpler), Needs("any", factors=factors, varying=tuple(varying))


def _log_link_error(formula: str, parsed: Formula, table: Table, options: Options) -> InputError:
    """It gives the Poisson formula for the same events."""
    left = source(parsed.outcome[0])
    right = formula.partition("~")[2].strip()
    if parsed.trials:
        right += f" + offset(log({parsed.trials}))"
    else:
        event = build_design(parsed, table, options.data, Needs("binary")).coding.event
        is_text = not re.fullmatch(r"[-+.\d]+|False", str(event))
        if event not in ("1", "True"):
            left = f"I({left} == {repr(event) if is_text else str(event).upper()})"
    return InputError(
        "A binary outcome cannot have the log link here. Gamma has no upper bound, so exp(eta) would be a chance above "
        f"1 for some centres. For relative risks, fit {f'{left} ~ {right}'!r} with family='poisson', and with no link "
        "or event. Its intervals are a little too wide, and more so where the event is common."
    )


def _check_own_model(formula: str, options: Options, needs: Needs, is_sampled: bool) -> None:
    if len(needs.varying) > 1 or needs.slope_expressions:
        raise InputError("With model=, write further effects in the model: data.factor_codes('item') gives a factor.")
    if options.data.period is not None and not is_sampled:
        call = sample_call(formula, f", model=model, period={options.data.period!r}")
        raise NeedsSampling(f"A fit takes period only with the built-in families. {call}")
    if options.data.known_se is not None and not is_sampled:
        raise InputError("known_se needs family='gaussian'. A model of your own can read that column itself.")


def _design_for_own_model(
    formula: Formula, table: Table, options: Options, needs: Needs, components: int, is_sampled: bool
) -> Design:
    """A user's model tells what it needs only when it is traced, and tracing needs a design."""
    model = options.model.spec(formula.response, has_known_errors=False).bare_function()
    while True:
        design = build_design(formula, table, options.data, needs)
        try:
            seen = contract.check_model(model, model_rows(design), components)
            break
        except ColumnNeeded as needed:
            needs = needs._replace(extra_columns=(*needs.extra_columns, needed.column))
        except FactorNeeded as needed:
            if not is_sampled:
                raise
            needs = needs._replace(factors=(*needs.factors, (needed.column,)))
    if design.units is not None and not is_sampled:  # before the outcome's kind brings doubts about the units
        contract.free_shapes(model, model_rows(design), components)
    for name, is_given in (("offset", bool(formula.fixed.offsets)), ("trials", formula.response == "cbind")):
        if is_given and name not in seen.reads:
            raise InputError(f"The formula gives the {name}, but the model never reads data.{name}.")
    if formula.response != "cbind" and "trials" in seen.reads and "trials" in table.names:
        raise InputError("data.trials comes from cbind() in the formula. For your column, write data['trials'].")
    if needs.kind == "survival" or seen.kind == "any":
        return design
    return build_design(formula, table, options.data, needs._replace(kind=seen.kind))


def model_rows(design: Design, varying: Sequence[Varying] = (), sd_scale: float = 1.0) -> ModelData:
    """With any further groupings: the formula's, or else the factors that a user's model reads.

    `sd_scale` is that of the prior on an intercept's sd. A slope's is that over its covariate's sd.
    """
    data = layered_data(design)
    columns = {LEVEL + name: codes for name, (codes, _) in design.levels.items()}
    groupings = [] if varying else [Grouping(name, len(levels)) for name, (_, levels) in design.levels.items()]
    for each, slopes in zip(varying, design.slopes, strict=False):
        name = ":".join(each.grouping)
        sds = {"1": 1.0} if each.has_intercept else {}
        sds |= {term: float(x.std()) for term, x in slopes.columns.items()}
        grouping = Grouping(
            name=name,
            size=len(design.levels[name][1]),
            terms=tuple(sds),
            scales=tuple(sd_scale / (sd or np.nan) for sd in sds.values()),
            is_correlated=each.is_correlated,
            is_center=not groupings,
        )
        _check_grouping(grouping, groupings)
        groupings.append(grouping)
        columns |= {SLOPE + term: x for term, x in slopes.columns.items()}
    return data.replace(columns={**data.columns, **columns}, groupings=tuple(groupings))


def _check_grouping(grouping: Grouping, earlier: Sequence[Grouping]) -> None:
    name = grouping.name
    taken = [term for other in earlier if other.name == name for term in other.terms]
    if twice := [term for term in grouping.terms if term in taken]:
        raise InputError(f"The formula has ({twice[0]} | {name}) twice. A slope alone is written (0 + x | g).")
    if grouping.size < 2:
        raise InputError(f"{name!r} has one level, so its effects cannot vary.")
    if constant := [term for term, scale in zip(grouping.terms, grouping.scales, strict=True) if np.isnan(scale)]:
        raise InputError(f"{constant[0]!r} is constant, so its slope cannot vary by {name}.")


def _slope_doubts(design: Design, varying: Sequence[Varying]) -> list[str]:
    notes = []
    for each, (recipe, columns) in zip(varying, design.slopes, strict=False):
        name = ":".join(map(quoted, each.grouping))
        if recipe.levels and not each.is_correlated:
            [factor, *_] = (source(recipe.terms.variables[variable]) for variable in recipe.levels)
            raise InputError(
                f"With a factor, || does not mean here what it does in lme4. For lme4's model write "
                f"(1 | {name}) + (0 + {factor} | {name}), and for correlated effects ({factor} | {name})."
            )
        for term, x in columns.items():
            if np.abs(x).min() > _FAR_ORIGIN * np.ptp(x) > 0:
                notes.append(
                    f"The slope of {term} varies by {name}, and {term} lies far from 0. The intercepts are levels at "
                    f"0, so they and the sds mean little, and their priors distort the slopes. Write "
                    f"I({term} - {np.median(x):.4g}) in its place.".replace("- -", "+ ")
                )
    return notes


def _outcome_doubts(design: Design, spec: ModelSpec) -> list[str]:
    """Refuses an outcome that has no noise, and notes an offset that seems to lack its log."""
    rows = design.rows
    is_log = spec.link == "log"
    has_dispersion = spec.model is None and spec.builtin.kind in ("real", "positive") and spec.builtin.dispersion
    if has_dispersion and not is_log:
        check_noise(rows.y - rows.offset, rows.X, rows.center, design.formula.event_name)
    elif has_dispersion and rows.y.min() > 0:
        check_noise(np.log(rows.y) - rows.offset, rows.X, rows.center, design.formula.event_name)
    is_own_count = spec.model is not None and design.kind == "count"
    if design.kind == "survival" or not (is_log or is_own_count):
        return []
    return offset_doubts(rows.offset, rows.y, " + ".join(map(source, design.formula.fixed.offsets)))
