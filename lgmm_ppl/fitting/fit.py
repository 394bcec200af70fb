"""`fit`: from a formula and data to a `Fit`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from lgmm_ppl.data.centers import parse_center_terms
from lgmm_ppl.data.design import Design, Request, build_design, wanted_columns
from lgmm_ppl.data.files.sources import Data, ReadingOptions, read_table
from lgmm_ppl.data.formula.grammar import names_in, source
from lgmm_ppl.data.formula.parser import Formula, parse_formula, sample_call, split_effects
from lgmm_ppl.data.identifiability import check_noise, offset_doubts
from lgmm_ppl.data.periods import checked_order
from lgmm_ppl.data.selection import checked_marks, parse_subset
from lgmm_ppl.data.table import Table
from lgmm_ppl.errors import InputError, NeedsSampling, check_count, listing, warn
from lgmm_ppl.estimation.estimate import Estimate, Settings, one_component, with_components
from lgmm_ppl.estimation.paper import paper_estimate
from lgmm_ppl.estimation.pooled import Separation
from lgmm_ppl.fitting import tables
from lgmm_ppl.fitting.cautions import cautions
from lgmm_ppl.fitting.description import describe
from lgmm_ppl.fitting.inference.names import is_of_mixture, with_priors_placed
from lgmm_ppl.fitting.inference.stated import from_start, with_fixed
from lgmm_ppl.fitting.options import checked_settings
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of
from lgmm_ppl.fitting.units import UnitLaw, latest_sizes, layered_data, measured_from_latest, unit_results
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.likelihood import layers_of, likelihood_of
from lgmm_ppl.model.checks.contract import Structure, requirements
from lgmm_ppl.model.checks.probes import check_against_one_trace, probed_structure
from lgmm_ppl.model.data import ORIGIN, Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.model.outcomes import mean_falls
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.model.spec import ModelSpec, checked_priors, model_spec
from lgmm_ppl.model.traced import traced_model
from lgmm_ppl.model.tracing import parameter_sites, run
from lgmm_ppl.support import limits
from lgmm_ppl.support.compilation import abstractly
from lgmm_ppl.support.threads import serial_blas

_FALLING = (
    "This model's mean outcome falls as gamma rises. A flag's direction is that of the outcome, but gamma, effects, "
    "ranks, the groups' order, p_below and p_above follow gamma, and so run the other way."
)


@serial_blas()
def fit(
    formula: str,
    data: Data,
    components: int = 2,
    *,
    family: str = "bernoulli",
    link: Link | None = None,
    model: Model | None = None,
    priors: Mapping[str, Prior] | None = None,
    component_df: float | None = None,
    center_terms: str | None = None,
    cuts: Sequence[float] | None = None,
    known_se: str | None = None,
    period: str | None = None,
    period_order: Sequence[object] | None = None,
    subset: str | None = None,
    missing: Sequence[str] | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    penalty: float | None = None,
    pilot: float | None = None,
    starts: int | None = None,
    method: str = "newton",
    se: str = "observed",
    event: object = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit a GLMM whose centre effect is a mixture of Gaussians, by penalized maximum likelihood.

    Parameters
    ----------
    formula : str
        As in lme4, with one centre term: ``"died ~ age + factor(era) + (1 | center)"``. Units within centres
        are written ``(1 | hospital/surgeon)``.
    data : data frame, dict of columns, or path
        A pandas or Polars frame, or a CSV, Parquet, Excel, SAS, Stata or SPSS file.
    components : int
        The number of Gaussians. With 1, this is the usual GLMM.
    family : {"bernoulli", "binomial", "poisson", "negative_binomial", "gaussian", "gamma", "survival"}
        An outcome ``cbind(events, non_events)`` is binomial, and ``Surv(time, status)`` survival, without being told.
    link : str or function, optional
        "logit", "probit", "cloglog", "log" or "identity"; or a JAX function from the linear predictor to the mean.
    model : function, optional
        Your own NumPyro function ``model(data, components)``, in place of the family and link.
    priors : dict, optional
        NumPyro distributions. One for a site, such as "beta", is on the scale of the standardized columns. One for a
        term, such as "age", is in your own units. The default is flat.
    component_df : float, optional
        Degrees of freedom, for Student-t components.
    center_terms : str, optional
        Terms that describe centres, such as ``"log(beds) + mean(age)"``. They enter gamma's mean, and so change what a
        centre is shrunk towards. They are part of its performance, and not risk adjustment.
    cuts : sequence of float, optional
        For survival, the times at which the baseline hazard may change. The default is the quartiles of the event
        times, and fewer with under 80 events.
    known_se : str, optional
        For the Gaussian family, the column of each row's known standard error. One row a centre is then enough.
    period : str, optional
        The column of periods, such as years. Gamma is then a centre's level in the latest period, and earlier periods
        are evidence that fades.
    period_order : sequence, optional
        The periods' labels from the earliest to the latest, one step apart, where their spelling does not show that.
    subset : str, optional
        The rows to use, in the formula's own language, such as ``"Year == 2022"``. It is parsed, and never run.
    missing : list of str, optional
        Marks of suppressed values, such as ``["s"]``, to be read as missing.
    fixed : dict, optional
        Values at which to hold parameters, by their labels in `Fit.covariance`, such as ``{"sd[1]": 0.3}``.
    start : dict, optional
        Values, named in the same way, from which to run one search in place of many. `Fit.path` shows its steps.
    penalty, pilot : float, optional
        The variance penalty's strength (1 / centres) and pilot variance (the one-component fit's).
    starts : int, optional
        How many starts to search from: 50, or 1 for the paper's method.
    method : {"newton", "paper"}
        Finish EM with Newton steps, or run the paper's plain EM.
    se : {"observed", "scores"}
        Standard errors from the observed information, or from the paper's outer products of scores.
    event : optional
        The value of a binary outcome or a status that is the event, where that is not obvious.
    decimal, encoding, sheet : str, optional
        How to read a file, where it does not say so itself.
    seed : int
        Of the random starts.

    Returns
    -------
    Fit

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> fit = lgmm.fit("y ~ x1 + x2 + (1 | center)", sim.data, components=2)
    >>> fit.mixture["mean"].round().tolist()
    [-3.0, 1.0]
    """
    check_count("components", components, 1, limits.MAX_COMPONENTS)
    settings = checked_settings(starts, seed, penalty, pilot, method, se, start, fixed)
    reading: ReadingOptions = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    design, spec = prepared(
        formula, data, Request("any"), family, link, model, priors, component_df, center_terms, cuts, known_se, period,
        period_order, subset, missing, event, **reading,
    )  # fmt: skip
    if design.units is not None and method == "paper":
        raise InputError("method='paper' is the paper's own algorithm, which has no units or periods.")
    result = fit_design(design, spec, settings, components)
    warn(result.notes)
    return result


def prepared(
    formula: str,
    data: Data,
    further: Request,
    family: str = "bernoulli",
    link: Link | None = None,
    model: Model | None = None,
    priors: Mapping[str, Prior] | None = None,
    component_df: float | None = None,
    center_terms: str | None = None,
    cuts: Sequence[float] | None = None,
    known_se: str | None = None,
    period: str | None = None,
    period_order: Sequence[object] | None = None,
    subset: str | None = None,
    missing: Sequence[str] | None = None,
    event: object = None,
    is_provisional: bool = False,
    **reading: Unpack[ReadingOptions],
) -> tuple[Design, ModelSpec]:
    """The rows and the model, from the options of `fit`. `further` names any other columns to read.

    A provisional design takes the outcome as it comes, so that a user's model can be asked what it needs.
    """
    parsed = parse_formula(formula)
    if family == "bernoulli":
        family = {"cbind": "binomial", "Surv": "survival"}.get(str(parsed.response), family)
    spec = model_spec(family, link, model, priors, component_df, known_se is not None)
    terms = parse_center_terms(center_terms)
    if cuts is not None and family != "survival":
        raise InputError("cuts applies to a survival outcome, Surv(time, status).")
    if known_se is not None and not isinstance(known_se, str):
        raise InputError(f"known_se must be the name of a column, not {type(known_se).__name__}.")
    if period is not None and model is not None:
        raise InputError(
            "A fit takes period only with the built-in families. "
            f"{sample_call(formula, f', model=model, period={period!r}')}"
        )
    wanted = wanted_columns(parsed, terms, known_se, period if isinstance(period, str) else None)
    wanted += [name for parts in further.factors for name in parts]
    wanted += [] if subset is None else names_in(parse_subset(subset))
    wanted += names_in(*(x for each in further.slopes for x in each.expressions))
    request = further._replace(event=event, center_terms=terms, known_se=known_se, cuts=cuts, period=period)
    request = request._replace(
        period_order=checked_order(period_order, period), subset=subset, marks=checked_marks(missing)
    )
    table = read_table(data, wanted, **reading)
    return measured_from_latest(
        build_design(parsed, table, request) if is_provisional else _design(parsed, table, spec, request)
    ), spec


def columns_in_use(formula: str, options: Mapping[str, Any]) -> tuple[str, ...]:
    """For a caller that reads the file once, and fits it several times."""
    try:
        parsed = parse_formula(formula)
    except NeedsSampling:
        parsed = parse_formula(split_effects(formula, None)[0])
    named = (value if isinstance(value := options.get(name), str) else None for name in ("known_se", "period"))
    chosen = [] if options.get("subset") is None else names_in(parse_subset(options["subset"]))
    return (*wanted_columns(parsed, parse_center_terms(options.get("center_terms")), *named), *chosen)


@serial_blas()
def fit_design(design: Design, spec: ModelSpec, settings: Settings, components: int) -> Fit:
    check_enough_centers(design.rows.n_centers, components)
    likelihood = _checked_likelihood(spec, design, components)
    if design.coding.center_recipe and (
        not likelihood.traced.structure.additive or "alpha" in likelihood.traced.shapes(1)
    ):
        raise InputError("center_terms needs a model that adds gamma to X @ beta, and has no site named 'alpha'.")
    try:
        with np.errstate(all="ignore"):  # a density that is flat or unbounded gets an error of its own
            one = one_component(likelihood, settings)
    except Separation as error:
        raise InputError(_separation_message(design, error.terms)) from None
    except np.linalg.LinAlgError as error:
        raise InputError(_unbounded_message(likelihood.traced.structure)) from error
    if not one.solution.converged and not np.isfinite(one.solution.point.full_hessian).all():
        raise InputError(_unbounded_message(likelihood.traced.structure))
    if spec.model is not None:
        _check_rows(one.integral)
    return _of_order(design, one, components)


def _unbounded_message(structure: Structure) -> str:
    causes = (
        f" The site {scale!r} can shrink to 0 together with {effects!r}. Fix that scale, or give it a prior that keeps "
        "it away from 0, such as a lognormal."
        for effects, scale in structure.scaled_sites
    )
    return f"The search found no finite maximum of the density.{''.join(causes)}"


def _separation_message(design: Design, terms: list[int]) -> str:
    """If a factor's reference level has no events, the terms that diverge are those of its other levels."""
    rows, prior = design.rows, "give beta a prior: priors={'beta': dist.Normal(0, 2.5)}."
    is_binary = design.kind == "binary" or design.formula.response == "cbind"
    sides = {"no events": rows.y > 0} | ({"only events": rows.y < rows.trials} if is_binary else {})
    for factor in design.factors:
        for words, differs in sides.items():
            if levels := [factor.levels[j] for j in np.flatnonzero(np.bincount(factor.codes, differs) == 0)]:
                return (
                    f"Separation: the rows in which {factor.text} is {listing(levels)} have {words}, so that effect "
                    f"is infinite. Leave those rows out, merge them with another level, or {prior}"
                )
    return (
        f"Separation: {listing(design.coding.names[j] for j in terms)} predicts the outcome perfectly in some rows, so "
        f"the estimate is infinite. Merge or remove that term, or {prior}"
    )


def _check_rows(at: Integral) -> None:
    likelihood, theta = at.curves.likelihood, at.curves.theta
    if likelihood.has_layers:
        likelihood = layers_of(likelihood).units
        gamma = np.full(likelihood.n_centers, at.gamma.mean())
        engine = likelihood.pooled(theta, gamma[0])[0]
    else:
        gamma = at.grid.nodes[at.masses.argmax(axis=1)]
        engine = at.curves.at(gamma[:, None])[:, 0]
    check_against_one_trace(likelihood.traced, likelihood.data, theta, gamma, engine)


def _checked_likelihood(spec: ModelSpec, design: Design, components: int) -> Likelihood:
    """Whatever is wrong with the model or its priors is refused here, before the work starts."""
    data = layered_data(design)
    shape, bare = (data.X.shape[1], tuple(data.columns)), dataclasses.replace(spec, priors=())
    if spec.priors:
        traced = traced_model(bare, *shape)
        is_additive = spec.model is None or ("mean[1]" in dict(spec.priors) and probed_structure(traced, data).additive)
        shapes = abstractly(
            lambda d: {n: s["fn"].shape() for n, s in parameter_sites(run(traced.function, d, components)).items()},
            traced.example,
        )
        spec = with_priors_placed(spec, design.coding, shapes, components, is_additive)
    traced = traced_model(spec, *shape)
    if spec.model is not None:
        traced = traced_model(spec, *shape, probed_structure(traced, data))
    if traced.structure.rescaled and any(each.site == "beta" for each in spec.named_priors):
        raise InputError("priors: the model rescales beta, so a term's coefficient cannot have a prior of its own.")
    traced.shapes(components)
    return likelihood_of(traced, data, spec)


@serial_blas()
def refit(other: Fit, components: int) -> Fit:
    """The same model and data with another number of components."""
    design, estimate = design_of(other), estimate_of(other)
    check_enough_centers(design.rows.n_centers, components)
    if components == 1:  # which shares whatever is fixed outside the mixture
        fixed = tuple(pair for pair in estimate.settings.fixed if not is_of_mixture(pair[0]))
        settings = dataclasses.replace(estimate.settings, start=(), fixed=fixed)
        if estimate.settings.method != "paper":
            return assemble(design, Estimate(settings, estimate.gaussian, estimate.gaussian.solution))
    return _of_order(
        design, dataclasses.replace(estimate, settings=dataclasses.replace(estimate.settings, start=())), components
    )


def with_priors(other: Fit, priors: Mapping[str, Prior]) -> Fit:
    """The same fit with some priors replaced."""
    design, estimate = design_of(other), estimate_of(other)
    spec = estimate.likelihood.spec
    spec = dataclasses.replace(
        spec, priors=checked_priors(dict((*spec.stated, *checked_priors(priors)))), named_priors=()
    )
    return fit_design(design, spec, estimate.settings, other.components)


def check_enough_centers(centers: int, components: int) -> None:
    if components > 1 and centers < limits.CENTERS_PER_COMPONENT * components:
        raise InputError(
            f"{centers} centres are too few for {components} components, which need at least "
            f"{limits.CENTERS_PER_COMPONENT * components}. Use fewer components."
        )


def _of_order(design: Design, one: Estimate, components: int) -> Fit:
    use_paper = one.settings.method == "paper" and not (components == 1 and one.gaussian.no_variation)
    if one.settings.start:
        estimate = from_start(one, components, design.coding)
    else:
        estimate = (paper_estimate if use_paper else with_components)(one, components)
    return assemble(design, with_fixed(estimate, design.coding) if one.settings.fixed else estimate)


def _design(formula: Formula, table: Table, spec: ModelSpec, request: Request) -> Design:
    if spec.model is None:
        request = request._replace(kind=spec.builtin.kind)
    else:  # a user's model tells what it needs only when traced, and tracing needs the number of terms
        first = build_design(formula, table, request)
        kind, columns = requirements(spec.model, first.rows.X.shape[1], first.coding.has_unit_effect)
        request = request._replace(kind=kind, extra_columns=columns)
    design = build_design(formula, table, request)
    if spec.model is not None:
        _check_reads(
            traced_model(
                dataclasses.replace(spec, priors=()), design.rows.X.shape[1], tuple(layered_data(design).columns)
            ).structure,
            formula,
            table,
        )
    rows, is_log = design.rows, spec.link == "log"
    if spec.family in ("gaussian", "gamma") and not spec.known_se and (rows.y.min() > 0 or not is_log):
        check_noise((np.log(rows.y) if is_log else rows.y) - rows.offset, rows.X, rows.center, formula.event_name)
    if design.kind == "survival" or not (is_log or (spec.model and design.kind == "count")):
        return design
    doubts = offset_doubts(rows.offset, rows.y, " + ".join(map(source, formula.fixed.offsets)))
    return dataclasses.replace(design, notes=(*design.notes, *doubts))


def _check_reads(structure: Structure, formula: Formula, table: Table) -> None:
    """A user's model must use the offset and the trials that the formula gives, and not mistake columns for them."""
    for name, is_given in (("offset", bool(formula.fixed.offsets)), ("trials", formula.response == "cbind")):
        if is_given and name not in structure.reads:
            raise InputError(f"The formula gives the {name}, but the model never reads data.{name}.")
        if not is_given and name == "trials" and name in structure.reads and name in table.frame:
            raise InputError("data.trials comes from cbind() in the formula. For your column, write data['trials'].")


def assemble(design: Design, estimate: Estimate) -> Fit:
    integral, coding = estimate.integral, design.coding
    spec, reported = estimate.likelihood.spec, tables.on_users_scale(estimate, coding)
    slopes, mixture, parameters = tables.parameter_tables(reported, len(coding.names))
    center_terms_part = coding.center_matrix @ coding.alpha(reported.values["beta"])
    masses = np.exp(integral.density.log_density + integral.grid.log_weights)
    nodes, masses = (
        (reported.values["means"], np.ones(1)) if estimate.is_pooled else (integral.grid.nodes, masses / masses.sum())
    )
    low, high = integral.gamma.mean() + estimate.gaussian.sd * np.array([-1, 1])
    likelihood = estimate.likelihood
    falls = bool(spec.model or callable(spec.link)) and mean_falls(
        likelihood.traced, likelihood.data, reported.values, low, high
    )
    units, unit_levels, unit_law, lasting_levels = unit_results(design, integral, center_terms_part)
    if reported.values.get("unit_sd") == 0 and coding.unit:
        units, unit_levels, unit_law = units.assign(**dict.fromkeys(units.columns[1:], 0.0)), 0 * unit_levels, UnitLaw()
    return Fit(
        coefficients=slopes.iloc[: len(coding.recipe.names)],
        center_coefficients=slopes.iloc[len(coding.recipe.names) :],
        mixture=mixture,
        parameters=parameters,
        centers=tables.center_table(estimate, reported, center_terms_part, latest_sizes(design), design.labels),
        units=units,
        covariance=reported.covariance,
        loglik=estimate.loglik,
        n_parameters=len(integral.position) - len(estimate.settings.fixed),
        converged=estimate.solution.converged,
        history=estimate.solution.history,
        notes=(*design.notes, *cautions(estimate), *reported.notes, *([_FALLING] if falls else [])),
        _model=FittedModel(
            describe(spec, estimate.settings, coding),
            coding,
            spec,
            reported.values,
            reported.shift,
            nodes,
            masses,
            falls,
            unit_levels,
            unit_law,
            float(np.mean(likelihood.data.columns.get(ORIGIN, 0.0)) - reported.shift + center_terms_part.mean()),
        ),
        _source=(design, estimate, lasting_levels),
    )
