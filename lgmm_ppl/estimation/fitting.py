"""`fit`: from a formula and data to a `Fit`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgmm_ppl import limits
from lgmm_ppl.cores import serial_blas
from lgmm_ppl.data.design import Design, build_design
from lgmm_ppl.data.formula import Formula, parse_formula
from lgmm_ppl.data.sources import READING, read_table
from lgmm_ppl.data.table import Table
from lgmm_ppl.density.contract import requirements
from lgmm_ppl.density.families import FAMILIES, Link
from lgmm_ppl.density.model import Model
from lgmm_ppl.density.priors import Prior
from lgmm_ppl.density.rows import Likelihood, model_data
from lgmm_ppl.density.spec import ModelSpec, checked_priors, model_spec
from lgmm_ppl.density.traced import traced_model
from lgmm_ppl.errors import InputError, check_between, check_choice, check_count, check_seed, listing, warn
from lgmm_ppl.estimation import tables
from lgmm_ppl.estimation.estimate import DEFAULT_STARTS, Estimate, Settings, one_component, with_components
from lgmm_ppl.estimation.paper import paper_estimate
from lgmm_ppl.estimation.pooled import Separation
from lgmm_ppl.estimation.predictor import Predictor
from lgmm_ppl.estimation.result import Fit, source_of
from lgmm_ppl.estimation.storage import USERS_LINK


def fit(
    formula: str,
    data: Any,
    components: int = 2,
    *,
    family: str = "bernoulli",
    link: Link | None = None,
    model: Model | None = None,
    priors: Mapping[str, Prior] | None = None,
    component_df: float | None = None,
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
    """Fit a GLMM whose centre effect is a mixture of `components` Gaussians.

        fit = lgmm.fit("died ~ age + C(era) + (1 | center)", df, components=2)

    data: a pandas or Polars frame, a dict of columns, or a path.
    family: bernoulli, binomial, poisson, negative_binomial, gaussian or gamma.
    link: a name, or a JAX function from the linear predictor to the mean.
    model: your own NumPyro function `model(data, components)`, in place of family and link.
    priors: NumPyro distributions by site name, on the scale of the standardized columns.
    component_df: degrees of freedom, for Student-t components.
    penalty, pilot: the variance penalty's strength (1/centres) and pilot variance (the one-component fit's).
    starts: how many starts to search from (50; 1 for the paper's method).
    method: "newton" finishes EM with Newton steps; "paper" is the paper's plain EM.
    se: "observed" information, or the paper's outer products of "scores".
    event: the value of a binary outcome that is the event.
    decimal, encoding, sheet: how to read a file, where it does not say so itself.
    """
    result = fit_quietly(**locals())
    warn(result.notes)
    return result


@serial_blas()
def fit_quietly(formula: str, data: Any, components: int, **options: Any) -> Fit:
    """`fit` without issuing its notes as warnings."""
    if unknown := [name for name in options if name not in _DEFAULTS]:
        raise InputError(f"There is no option {listing(unknown)}. Those of the fit are {listing(_DEFAULTS, 20)}.")
    options = {**_DEFAULTS, **options}
    check_count("components", components, 1, limits.MAX_COMPONENTS)
    spec = model_spec(*(options[name] for name in ("family", "link", "model", "priors", "component_df")))
    settings, parsed = _settings(options), parse_formula(formula)
    if spec.family == "bernoulli" and len(parsed.outcome) == 2:
        return fit_quietly(formula, data, components, **{**options, "family": "binomial"})
    table = read_table(data, list(parsed.symbols.values()), **{name: options[name] for name in READING})
    design = _design(parsed, table, spec, options["event"])
    check_enough_centers(design.rows.n_centers, components)
    traced = traced_model(spec, design.rows.X.shape[1], design.coding.extra_columns)
    traced.shapes(components)  # a prior of the wrong shape is refused before the work starts
    try:
        one = one_component(Likelihood(traced, model_data(design.rows)), settings)
    except Separation as error:
        raise InputError(
            f"Separation: {listing(design.coding.recipe.names[j] for j in error.terms)} predicts the outcome "
            "perfectly in "
            "some rows, so the estimate is infinite. Merge or remove that term, or give beta a prior: "
            "priors={'beta': dist.Normal(0, 2.5)}."
        ) from None
    return _of_order(design, one, components)


_DEFAULTS = dict(fit.__kwdefaults__ or {})


@serial_blas()
def refit(other: Fit, components: int) -> Fit:
    """The same model and data with another number of components."""
    design, estimate = source_of(other)
    check_enough_centers(design.rows.n_centers, components)
    return _of_order(design, estimate, components)


def with_priors(other: Fit, priors: Mapping[str, Prior]) -> Fit:
    """The same fit with some priors replaced."""
    design, estimate = source_of(other)
    traced = estimate.likelihood.traced
    spec = dataclasses.replace(
        traced.spec, priors=checked_priors({**dict(traced.spec.priors), **dict(checked_priors(priors))})
    )
    likelihood = Likelihood(traced_model(spec, traced.terms, traced.columns), estimate.likelihood.data)
    return assemble(design, with_components(one_component(likelihood, estimate.settings), other.components))


def check_enough_centers(centers: int, components: int) -> None:
    if components > 1 and centers < limits.CENTERS_PER_COMPONENT * components:
        raise InputError(
            f"{centers} centres are too few for {components} components, which need at least "
            f"{limits.CENTERS_PER_COMPONENT * components}. Use fewer components."
        )


def _of_order(design: Design, one: Estimate, components: int) -> Fit:
    use_paper = one.settings.method == "paper" and not (components == 1 and one.baseline.no_variation)
    return assemble(design, (paper_estimate if use_paper else with_components)(one, components))


def _settings(options: Mapping[str, Any]) -> Settings:
    check_choice("method", options["method"], ("newton", "paper"))
    check_choice("se", options["se"], ("observed", "scores"))
    check_seed(options["seed"])
    starts = (
        {"newton": DEFAULT_STARTS, "paper": 1}[options["method"]] if options["starts"] is None else options["starts"]
    )
    check_count("starts", starts, 1, limits.MAX_STARTS)
    for name in ("penalty", "pilot"):
        if options[name] is not None and (name, options[name]) != ("penalty", 0):
            check_between(name, options[name], 0, np.inf)
    penalty, pilot = (None if options[name] is None else float(options[name]) for name in ("penalty", "pilot"))
    return Settings(int(starts), int(options["seed"]), penalty, pilot, options["method"], options["se"])


def _design(formula: Formula, table: Table, spec: ModelSpec, event: object) -> Design:
    if spec.model is None:
        return build_design(formula, table, FAMILIES[str(spec.family)].kind, event)
    # A user's model tells what it needs only when traced, and tracing needs the number of terms.
    kind, columns = requirements(spec.model, build_design(formula, table, "any", event).rows.X.shape[1])
    return build_design(formula, table, kind, event, columns)


def assemble(design: Design, estimate: Estimate) -> Fit:
    integral, coding = estimate.integral, design.coding
    spec, reported = estimate.likelihood.traced.spec, tables.report(estimate, coding)
    coefficients, mixture, parameters = tables.parameter_tables(reported, len(coding.recipe.names))
    masses = np.exp(integral.mixing.log_density + integral.grid.log_weights)
    nodes, masses = (
        (reported.values["means"], np.ones(1)) if estimate.is_pooled else (integral.grid.nodes, masses / masses.sum())
    )
    return Fit(
        coefficients=coefficients,
        mixture=mixture,
        parameters=parameters,
        centers=tables.center_table(estimate, reported, design.rows.sizes, design.labels),
        covariance=reported.covariance,
        loglik=estimate.loglik,
        n_parameters=len(integral.position),
        converged=estimate.solution.converged,
        history=estimate.solution.history,
        notes=(*design.notes, *_cautions(estimate), *reported.notes),
        _description=_describe(spec, estimate.settings),
        _coding=coding,
        _predictor=Predictor(spec, reported.values, reported.shift, nodes, masses),
        _source=(design, estimate),
    )


def _cautions(estimate: Estimate) -> list[str]:
    notes, (weights, _, sds) = [], estimate.integral.mixture
    if not estimate.solution.converged:
        notes.append(
            "The fit did not converge, so do not rely on it. Try more starts, fewer components or proper priors."
        )
    if estimate.baseline.no_variation:
        consequence = "every centre has the same gamma" if estimate.is_pooled else "the components mean little"
        notes.append(f"There is no detectable variation between centres: the one-component sd is 0, and {consequence}.")
    elif sds.max() > 5 * estimate.baseline.spread:
        notes.append(
            "One component is far wider than the centres' overall spread. "
            "It holds centres whose outcomes never vary, and "
            "the data hardly fix its mean and sd. A larger penalty or a prior on sds gives a more readable fit."
        )
    if estimate.components > 1 and weights.min() * estimate.likelihood.n_centers < 0.5:
        notes.append("One component holds less than half a centre: fewer components fit as well.")
    if not estimate.likelihood.traced.structure.additive:
        notes.append(
            "The model does not add gamma to X @ beta, so gamma and the means are given at the average covariates."
        )
    return notes


def _describe(spec: ModelSpec, settings: Settings) -> dict[str, Any]:
    return {
        "family": spec.family,
        "link": USERS_LINK if callable(spec.link) else spec.link,
        "model": None if spec.model is None else getattr(spec.model, "__name__", "user's model"),
        "component_df": spec.component_df,
        "dispersion": FAMILIES[spec.family].dispersion if spec.family else None,
        "priors": {site: _describe_prior(prior) for site, prior in spec.priors},
        **vars(settings),
    }


def _describe_prior(prior: Prior) -> str:
    if not isinstance(prior, dist.Distribution):
        return "a function of the number of components"
    arguments = (
        f"{name}={np.asarray(vars(prior)[name]).tolist()}" for name in prior.arg_constraints if name in vars(prior)
    )
    return f"{type(prior).__name__}({', '.join(arguments)})"
