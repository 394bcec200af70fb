"""`fit`: from a formula and data to a `Fit`."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from lgmm_ppl.data.design import Design
from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.errors import InputError, NeedsSampling, check_count, warn
from lgmm_ppl.estimation.estimate import Estimate, Lead, Settings, one_component, with_components
from lgmm_ppl.estimation.paper import paper_estimate
from lgmm_ppl.estimation.pooled import Divergence
from lgmm_ppl.fitting import names, tables
from lgmm_ppl.fitting.cautions import cautions
from lgmm_ppl.fitting.description import describe
from lgmm_ppl.fitting.inference.stated import from_start, with_fixed
from lgmm_ppl.fitting.options import Options
from lgmm_ppl.fitting.prediction import FittedModel
from lgmm_ppl.fitting.prepare import Prepared, prepare
from lgmm_ppl.fitting.result import Fit, fit_of
from lgmm_ppl.fitting.separation import divergence_error
from lgmm_ppl.fitting.units import UnitLaw, latest_sizes, layered_data, unit_results
from lgmm_ppl.fitting.view import Source, View
from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.likelihood import layers_of, likelihood_of
from lgmm_ppl.model import tracing
from lgmm_ppl.model.checks.contract import Structure
from lgmm_ppl.model.checks.probes import check_against_one_trace, probed_structure
from lgmm_ppl.model.data import ORIGIN, Model
from lgmm_ppl.model.families import Link
from lgmm_ppl.model.outcomes import mean_falls
from lgmm_ppl.model.priors import Prior, Priors
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import traced_model
from lgmm_ppl.support import limits
from lgmm_ppl.support.public import public
from lgmm_ppl.support.threads import Later

FALLING = (
    "This model's mean outcome falls as gamma rises. A flag's direction is that of the outcome, but gamma, effects, "
    "ranks, the groups' order, p_below and p_above follow gamma, and so run the other way."
)


@public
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
    totals: str = "drop",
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
        For the Gaussian family, the column of each row's known standard error, or an expression such as
        ``"(upper - lower) / 3.92"``. One row a centre is then enough.
    period : str, optional
        The column of periods, such as years. Gamma is then a centre's level in the latest period, and earlier periods
        are evidence that fades.
    period_order : sequence, optional
        The periods' labels from the earliest to the latest, one step apart, where their spelling does not show that.
    subset : str, optional
        The rows to use, in the formula's own language, such as ``"Year == 2022"``. It is parsed, and never run.
    missing : list of str, optional
        Marks of suppressed values, such as ``["s"]``, to be read as missing.
    totals : {"drop", "keep"}
        Whether rows that are shown to be totals of other rows are left out. With "keep", none is taken for a total.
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
    options = Options.of(
        family=family,
        link=link,
        model=model,
        priors=priors,
        component_df=component_df,
        center_terms=center_terms,
        cuts=cuts,
        known_se=known_se,
        period=period,
        period_order=period_order,
        subset=subset,
        missing=missing,
        totals=totals,
        fixed=fixed,
        start=start,
        penalty=penalty,
        pilot=pilot,
        starts=starts,
        method=method,
        se=se,
        event=event,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        seed=seed,
    )
    check_count("components", components, 1, limits.MAX_COMPONENTS)
    result = fit_prepared(prepare(formula, data, options, components), components)
    warn(result.notes)
    return result


def fit_prepared(prepared: Prepared, components: int) -> Fit:
    return fit_design(prepared.design, prepared.spec, prepared.options.search, components)


def check_prepared(prepared: Prepared, components: int) -> None:
    """All that can be refused without fitting."""
    search = prepared.options.search
    traced = _checked_likelihood(prepared.spec, prepared.design, search, components).traced
    shapes = tracing.parameter_shapes(traced.function, traced.example, components)
    known = names.scale_of(prepared.design.coding, traced.structure.additive).names(shapes)
    names.check_names("start", dict(search.start), known)
    names.check_names("fixed", dict(search.fixed), known)


def fit_design(design: Design, spec: ModelSpec, settings: Settings, components: int) -> Fit:
    one = _one_component(design, _checked_likelihood(spec, design, settings, components), settings)
    if spec.model is not None:
        _check_rows(one.integral)
    return _of_order(design, one, components)


def refit(view: View, components: int, lead: Lead | None = None) -> Fit:
    """The same model and data with another number of components."""
    estimate = view.estimate
    check_enough_centers(len(view.centers), components)
    settings = _for_another_order(estimate.settings)
    if components > 1 or settings.method == "paper":
        return _of_order(view.design, dataclasses.replace(estimate, settings=settings), components, lead)
    # The one-component fit is at hand, and shares whatever is fixed outside the mixture.
    one = Estimate(settings, estimate.gaussian, estimate.gaussian.solution)
    return assemble(view.design, one)


def with_outcomes(view: View, y: np.ndarray, components: int, is_rough: bool = False) -> Fit:
    """The same rows, model and options, fitted to other outcomes."""
    check_enough_centers(len(view.centers), components)
    settings = view.estimate.settings
    if components != view.components:
        settings = _for_another_order(settings)
    design = dataclasses.replace(view.design, rows=dataclasses.replace(view.design.rows, y=y), notes=())
    likelihood = view.estimate.likelihood.with_outcomes(y)
    one = _one_component(design, likelihood.roughly() if is_rough else likelihood, settings)
    return _of_order(design, one, components)


def _for_another_order(settings: Settings) -> Settings:
    """A stated start no longer applies, and nor does a fixed part of the mixture."""
    fixed = tuple((name, value) for name, value in settings.fixed if not names.is_of_mixture(name))
    return dataclasses.replace(settings, start=(), fixed=fixed)


def with_priors(view: View, priors: Mapping[str, Prior]) -> Fit:
    """The same fit with some priors replaced."""
    spec = view.estimate.likelihood.spec
    merged = Priors.of(dict(spec.priors.stated + Priors.of(priors).stated))
    return fit_design(view.design, spec.with_priors(merged), view.estimate.settings, view.components)


def check_enough_centers(centers: int, components: int) -> None:
    if components > 1 and centers < limits.CENTERS_PER_COMPONENT * components:
        raise InputError(
            f"{centers} centres are too few for {components} components, which need at least "
            f"{limits.CENTERS_PER_COMPONENT * components}. Use fewer components."
        )


def _checked_likelihood(spec: ModelSpec, design: Design, settings: Settings, components: int) -> Likelihood:
    """Whatever a fit cannot integrate, and whatever is wrong with the priors, is refused before the work starts."""
    check_enough_centers(design.rows.n_centers, components)
    if design.units is not None and settings.method == "paper":
        raise InputError("method='paper' is the paper's own algorithm, which has no units or periods.")
    data = layered_data(design)
    terms = data.X.shape[1]
    columns = tuple(data.columns)
    if spec.priors.stated:
        bare = traced_model(spec.with_priors(Priors()), terms, columns)
        # Only a prior on the mean needs to know whether gamma absorbs the columns' means.
        needs_probe = spec.model is not None and "mean[1]" in dict(spec.priors.stated)
        is_additive = not needs_probe or probed_structure(bare, data).additive
        scale = names.scale_of(design.coding, is_additive, bare.by_component(components))
        shapes = tracing.parameter_shapes(bare.function, bare.example, components)
        spec = spec.with_priors(names.resolved(spec.priors, scale, shapes))
    traced = traced_model(spec, terms, columns)
    if spec.model is not None:
        traced = traced_model(spec, terms, columns, probed_structure(traced, data))
    if traced.structure.rescaled and any(each.site == "beta" for each in spec.priors.named):
        raise InputError("priors: the model rescales beta, so a term's coefficient cannot have a prior of its own.")
    if design.coding.center_recipe and (not traced.structure.additive or "alpha" in traced.shapes(1)):
        raise InputError("center_terms needs a model that adds gamma to X @ beta, and has no site named 'alpha'.")
    traced.shapes(components)  # which checks the model with that many
    return likelihood_of(traced, data, spec)


def _one_component(design: Design, likelihood: Likelihood, settings: Settings) -> Estimate:
    try:
        with np.errstate(all="ignore"):  # a density that is flat or unbounded gets an error of its own
            one = one_component(likelihood, settings)
    except Divergence as error:
        raise divergence_error(design, error.terms) from None
    except np.linalg.LinAlgError as error:
        raise _unbounded_error(likelihood.traced.structure) from error
    if not one.solution.converged and not np.isfinite(one.solution.point.full_hessian).all():
        raise _unbounded_error(likelihood.traced.structure)
    return one


def _unbounded_error(structure: Structure) -> InputError:
    causes = [
        f" The site {scale!r} can shrink to 0 together with {effects!r}. Fix that scale, give it a prior that keeps "
        "it away from 0, such as a lognormal, or use lgmm.sample."
        for effects, scale in structure.scaled_sites
    ]
    kind = NeedsSampling if causes else InputError
    return kind(f"The search found no finite maximum of the density.{''.join(causes)}")


def _check_rows(at: Integral) -> None:
    """A user's model must give the same log-likelihood in chunks as over all the rows."""
    likelihood = at.curves.likelihood
    theta = at.curves.theta
    if likelihood.has_layers:
        likelihood = layers_of(likelihood).units
        gamma = np.full(likelihood.n_centers, at.gamma.mean())
        in_chunks, *_ = likelihood.pooled(theta, gamma[0])
    else:
        gamma = at.grid.nodes[at.masses.argmax(axis=1)]
        in_chunks = at.curves.at(gamma[:, None])[:, 0]
    check_against_one_trace(likelihood.traced, likelihood.data, theta, gamma, in_chunks)


def _of_order(design: Design, one: Estimate, components: int, lead: Lead | None = None) -> Fit:
    is_pooled = components == 1 and one.gaussian.no_variation
    if one.settings.start:
        estimate = from_start(one, components, design.coding)
    elif one.settings.method == "paper" and not is_pooled:
        estimate = paper_estimate(one, components)
    else:
        estimate = with_components(one, components, lead)
    if one.settings.fixed:
        estimate = with_fixed(estimate, design.coding)
    return assemble(design, estimate)


def assemble(design: Design, estimate: Estimate) -> Fit:
    """An estimate as the user sees it."""
    coding = design.coding
    integral = estimate.integral
    likelihood = estimate.likelihood
    scale = names.scale_of_estimate(coding, estimate)
    reported = tables.as_reported(estimate, scale)
    center_part = scale.center_part(reported.values)
    units, unit_levels, unit_law, lasting_levels = unit_results(design, integral, center_part)
    if reported.values.get("unit_sd") == 0 and coding.unit:
        units = units.assign(**dict.fromkeys(units.columns[1:], 0.0))
        unit_levels = 0 * unit_levels
        unit_law = UnitLaw()
    nodes, masses = _mixture_rule(estimate, reported.values)
    model = FittedModel(
        description=describe(likelihood.spec, estimate.settings, coding),
        coding=coding,
        spec=likelihood.spec,
        values=reported.values,
        shift=reported.shift,
        nodes=nodes,
        masses=masses,
        mean_falls=_mean_falls(estimate, reported.values),
        unit_levels=unit_levels,
        unit_law=unit_law,
        origin=float(np.mean(likelihood.data.columns.get(ORIGIN, 0.0)) - reported.shift + center_part.mean()),
    )
    notes = [*design.notes, *cautions(estimate)]
    if model.mean_falls:
        notes.append(FALLING)
    results = tables.Results(
        centers=tables.center_table(estimate, reported, scale, latest_sizes(design), design.labels),
        units=units,
        _estimates=Later(tables.with_errors, estimate, reported, scale, coding, notes),
        loglik=estimate.loglik,
        n_parameters=len(integral.position) - _count_fixed(estimate),
        converged=estimate.solution.converged,
        history=estimate.solution.history,
    )
    return fit_of(results, model, Source(design, estimate, lasting_levels), with_outcomes)


def _mixture_rule(estimate: Estimate, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and masses of a quadrature rule for the fitted mixture."""
    if estimate.is_pooled:
        return values["means"], np.ones(1)
    integral = estimate.integral
    masses = np.exp(integral.density.log_density + integral.grid.log_weights)
    return integral.grid.nodes, masses / masses.sum()


def _mean_falls(estimate: Estimate, values: dict[str, np.ndarray]) -> bool:
    """Only a user's model or link can make it."""
    likelihood = estimate.likelihood
    if likelihood.spec.model is None and not callable(likelihood.spec.link):
        return False
    low, high = estimate.integral.gamma.mean() + estimate.gaussian.sd * np.array([-1, 1])
    return mean_falls(likelihood.traced, likelihood.data, values, low, high)


def _count_fixed(estimate: Estimate) -> int:
    """The weights sum to 1, so fixing the last of them fixes nothing more."""
    fixed = [name for name, _ in estimate.settings.fixed]
    has_every_weight = sum(name.startswith("weight[") for name in fixed) == estimate.components
    return len(fixed) - has_every_weight
