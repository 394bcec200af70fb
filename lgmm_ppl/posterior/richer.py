"""`sample`: models with further random effects, or with anything that a user can write."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints

from lgmm_ppl.data.design import Design, Request
from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.data.formula.parser import Varying, split_effects
from lgmm_ppl.errors import InputError, check_count, listing, warn
from lgmm_ppl.fitting.export.models import proper_model
from lgmm_ppl.fitting.export.priors import default_priors, proper_prior, row_scale
from lgmm_ppl.fitting.fit import fit_design, prepared
from lgmm_ppl.fitting.inference.names import check_names
from lgmm_ppl.fitting.options import check_option_names, checked_settings
from lgmm_ppl.fitting.result import Fit, estimate_of
from lgmm_ppl.fitting.units import layered_data
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import LEVEL, SLOPE, ColumnNeeded, FactorNeeded, Grouping, Model, ModelData, as_one_unit
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.penalty import penalized
from lgmm_ppl.model.priors import Prior, ReplacePriors, Site, base_support, is_improper, with_priors
from lgmm_ppl.model.spec import ModelSpec, checked_priors, model_spec
from lgmm_ppl.posterior.assembly import Subject
from lgmm_ppl.posterior.draws import Draws, pooled_draws
from lgmm_ppl.posterior.joint_draws import sample_jointly
from lgmm_ppl.posterior.lfdr import Null, null_components
from lgmm_ppl.posterior.predictive import default_count
from lgmm_ppl.posterior.sampler.joint import Joint
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampling import check_sampler
from lgmm_ppl.support.compilation import abstractly, compiled
from lgmm_ppl.support.limits import MAX_COMPONENTS
from lgmm_ppl.support.threads import serial_blas

# These are choices.
_SD_SCALE = 2.0  # of a further sd's prior, in units of what one row tells about gamma
_MOST_LISTED = 64  # a longer site is an effect, and is not listed among the parameters
_FAR = 3.0  # sds of a default prior
_NEEDS_A_FIT = ("fixed", "start", "method", "se")


@serial_blas()
def sample(
    formula: str,
    data: Data,
    components: int = 1,
    *,
    center: str | None = None,
    draws: int = 1000,
    warmup: int = 300,
    chains: int = 4,
    target_accept: float = 0.9,
    null: Null = None,
    predictive: int | None = None,
    **options: Any,
) -> Draws:
    """Sample a model that `lgmm.fit` cannot integrate: crossed effects, slopes, further levels, or any of your own.

    NUTS runs on every site. Starts and default priors come from a simpler fit, with the centre's intercept alone.

    Parameters
    ----------
    formula : str
        With any of lme4's random effects: ``(1 | a) + (1 | b)``, ``(x | g)``, ``(0 + x | g)``, ``(x || g)``,
        ``(1 | a/b/c)``.
    data
        As in `lgmm.fit`.
    components : int
        Of the centres' mixture. The other effects are Gaussian.
    center : str, optional
        The grouping whose intercept is gamma. The default is the first.
    draws, warmup, chains, target_accept, null, predictive
        As in `lgmm.sample_posterior`. A model of your own has no predictive replicates unless you ask for some.
    **options
        Those of `lgmm.fit`, except `fixed`, `start`, `method` and `se`. A `model` needs only the sites `weights`,
        `means`, `sds` and `gamma`. `priors` can also name sites such as "sd(1 | item)".

    Returns
    -------
    Draws
        They give lFDR, ranks, the margin rule and their plots. Ratios and predictions are refused.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=30, family="gaussian")
    >>> draws = lgmm.sample("y ~ x1 + x2 + (x1 | center)", sim.data, family="gaussian")
    >>> draws.parameters.index[-1]
    'sd(x1 | center)'
    """
    check_count("components", components, 1, MAX_COMPONENTS)
    check_option_names(options)
    if refused := [name for name in _NEEDS_A_FIT if name in options]:
        raise InputError(f"lgmm.sample makes no point estimate, so it cannot honour {listing(refused)}.")
    sampler, seed = Sampler(chains, warmup, draws, target_accept), options.pop("seed", 0)
    check_sampler(sampler, 1, predictive, seed)
    starts, penalty, pilot, model = (options.pop(name, None) for name in ("starts", "penalty", "pilot", "model"))
    settings = checked_settings(starts, seed, penalty, pilot, "newton", "observed", None, None)
    priors, (simpler, varying) = dict(checked_priors(options.pop("priors", None))), split_effects(formula, center)
    if model is None:
        request = Request("any", factors=[each.grouping for each in varying], slopes=[each.slopes for each in varying])
        of_fit = {name: prior for name, prior in priors.items() if " | " not in name}
        design, spec = prepared(simpler, data, request, priors=of_fit, **options)
        priors = {name: prior for name, prior in priors.items() if name not in of_fit}
    else:
        (design, spec), varying = _prepared_for(model, simpler, data, varying, components, options), []
    function, rows = model or dataclasses.replace(spec, priors=()).function(), _rows(design, varying, 1.0)
    check_names("priors", priors, list(tracing.parameter_sites(_shapes(function, rows, components))))
    Joint(function, rows, components).check_size(sampler)

    fit = fit_design(design, spec, settings, components)
    null_components(fit, null)
    subject = _subject(fit, design, varying, model, priors)
    count = (0 if model else default_count(len(rows.y), chains, draws)) if predictive is None else predictive
    found = sample_jointly(
        subject, Joint(subject.model, subject.data, components), sampler, null, min(count, draws), seed
    )
    notes = (*design.notes, *(_own_model_notes(subject, found) if model else ()), *found.notes)
    warn(notes)
    return dataclasses.replace(found, notes=notes)


def _shapes(model: Model, data: ModelData, components: int) -> tracing.Trace:
    """A trace that holds no numbers."""
    return abstractly(lambda rows: tracing.run(model, rows, components), data)


def _rows(design: Design, varying: list[Varying], scale: float) -> ModelData:
    """With the further groupings. Without `varying`, those are the factors that a user's model reads."""
    data, groupings, seen = layered_data(design), [], set[tuple[str, str]]()
    columns = {LEVEL + name: codes for name, (codes, _) in design.levels.items()}
    for j, (each, slopes) in enumerate(zip(varying, design.slopes, strict=True)):
        name, terms = ":".join(each.grouping), (*(["1"] if each.has_intercept else []), *slopes)
        if twice := [term for term in terms if (name, term) in seen]:
            raise InputError(f"The formula has ({twice[0]} | {name}) twice. A slope alone is written (0 + x | g).")
        if len(design.levels[name][1]) < 2:
            raise InputError(f"{name!r} has one level, so its effects cannot vary.")
        if constant := [term for term, x in slopes.items() if not x.std()]:
            raise InputError(f"{constant[0]!r} is constant, so its slope cannot vary by {name}.")
        seen |= {(name, term) for term in terms}
        scales = tuple(float(scale / (1 if term == "1" else slopes[term].std())) for term in terms)
        groupings.append(Grouping(name, len(design.levels[name][1]), terms, scales, each.is_correlated, j == 0))
        columns |= {SLOPE + term: x for term, x in slopes.items()}
    groupings = groupings or [Grouping(name, len(index)) for name, (_, index) in design.levels.items()]
    return data.replace(columns={**data.columns, **columns}, groupings=tuple(groupings))


def _prepared_for(
    model: Model, formula: str, data: Data, varying: list[Varying], components: int, options: Mapping[str, Any]
) -> tuple[Design, ModelSpec]:
    """The columns that a user's model reads, and the built-in family that is nearest to it."""
    model_spec("gaussian", options.get("link"), model, None, options.get("component_df"))
    if len(varying) > 1 or varying[0].slopes.terms:
        raise InputError("With model=, write further effects in the model: data.factor_codes('item') gives a factor.")
    request = Request("any")
    while True:
        design, _ = prepared(formula, data, request, is_provisional=True, **options)
        try:
            trace = _shapes(model, _rows(design, [], 1.0), components)
            break
        except FactorNeeded as needed:
            request = request._replace(factors=[*request.factors, (needed.column,)])
        except ColumnNeeded as needed:
            request = request._replace(extra_columns=[*request.extra_columns, needed.column])
    shapes = {**dict.fromkeys(MIXTURE_SITES, (components,)), "gamma": (design.rows.n_centers,)}
    for name, shape in shapes.items():
        if name not in trace or jnp.shape(trace[name]["value"]) != shape:
            raise InputError(f"The model needs a site {name!r} of shape {shape}.")
    observed = tracing.observed_sites(trace)
    if not observed:
        raise InputError("The model observes nothing. Pass obs=data.y to the outcome's site.")
    if design.coding.period and "drift" not in trace:
        raise InputError("With period, the model must take its rows' levels from row_levels(gamma, data).")
    if "family" in options or design.formula.response:
        return prepared(formula, data, request, **options)
    support = base_support(trace.get("y", observed[0])["fn"])
    family = "gamma" if support is constraints.positive else "gaussian"
    family = "bernoulli" if support is constraints.boolean else "poisson" if support.is_discrete else family
    return prepared(formula, data, request, family=family, **options)


def _subject(
    fit: Fit, design: Design, varying: list[Varying], model: Model | None, priors: Mapping[str, Prior]
) -> Subject:
    estimate = estimate_of(fit)
    data = _rows(design, varying, _SD_SCALE * row_scale(estimate))
    function = with_priors(proper_model(estimate) if model is None else _proper(model, fit), priors)
    trace, labels = _shapes(function, data, fit.components), {}
    sizes = {len(index): (name, index) for name, (_, index) in design.levels.items()}
    for name, site in trace.items():
        if site["type"] == "plate" or site.get("is_observed") or name in ("gamma", "drift", "beta", *MIXTURE_SITES):
            continue
        shape, plates = jnp.shape(site["value"]), [f.name.removeprefix("levels of ") for f in site["cond_indep_stack"]]
        if len(shape) == 1 and plates and plates[0] in design.levels:
            labels[name] = plates[0], design.levels[plates[0]][1]
        elif name == "unit_effect" and design.units is not None:
            labels[name] = "unit", pd.Index([f"{center}: {unit}" for center, unit in design.units])
        elif shape == (data.n_centers,) and plates == ["center"]:
            labels[name] = "center", fit.centers.index
        elif len(shape) == 1 and shape[0] in sizes and plates:
            labels[name] = sizes[shape[0]]
        elif len(shape) == 1 and shape[0] > _MOST_LISTED:
            labels[name] = f"{name}_entry", pd.RangeIndex(shape[0])
    is_additive = model is None or _is_additive(function, data, fit.components, trace)
    if design.coding.center_recipe and not is_additive:
        raise InputError("center_terms needs a model that adds gamma to X @ beta.")
    return Subject(fit, estimate, function, data, True, is_additive, labels)


def _proper(model: Model, fit: Fit) -> Model:
    """A flat site that the simpler fit shares gets that fit's default prior."""
    estimate = estimate_of(fit)
    layout, penalty = estimate.integral.parameterization.layout, estimate.integral.hyper.penalty
    locations, scales = (layout.split(part) for part in default_priors(estimate))

    def proper(site: Site, _: int) -> Any:
        name = site["name"]
        if not is_improper(site["fn"]) or layout.shapes.get(name) != tracing.free_shape(site):
            return None
        return dist.Beta(1.0, 1.0) if name == "persistence" else proper_prior(site, locations[name], scales[name])

    return penalized(ReplacePriors(model, proper), penalty) if penalty.strength else ReplacePriors(model, proper)


def _is_additive(model: Model, data: ModelData, components: int, trace: tracing.Trace) -> bool:
    """Whether moving X, and gamma by the matching amount, leaves the outcome's likelihood as it was."""
    if "beta" not in trace or jnp.shape(trace["beta"]["value"]) != data.X.shape[1:]:
        return False
    name = "y" if "y" in trace else tracing.observed_sites(trace)[0]["name"]
    beta, step = np.linspace(0.1, 0.2, data.X.shape[1]), np.linspace(0.5, 0.3, data.X.shape[1])
    free = {name: np.full(tracing.free_shape(site), 0.1) for name, site in tracing.parameter_sites(trace).items()}

    def loglik(moved: jax.Array) -> jax.Array:
        changed = handlers.substitute(model, {"beta": beta, "gamma": jnp.full(data.n_centers, -moved * (step @ beta))})
        rows = jax.tree.map(jnp.asarray, as_one_unit(data)).replace(X=data.X + moved * step)
        return tracing.log_prob(
            tracing.run(changed, rows, components, {n: x for n, x in free.items() if x.size == 1})[name]
        ).sum()

    before, after = compiled(jax.vmap(loglik), runs_often=False)(np.arange(2.0))
    return bool(np.isclose(before, after, rtol=1e-6, atol=0))


def _own_model_notes(subject: Subject, draws: Draws) -> list[str]:
    notes, estimate = [], subject.estimate
    if not subject.is_additive and subject.data.X.shape[1]:
        notes.append(
            "The model's outcome does not depend on X @ beta + gamma alone, so its sites are reported on the scale of "
            "the standardized columns, and gamma is a centre's level at the columns' means."
        )
    locations, scales = (estimate.integral.parameterization.layout.split(part) for part in default_priors(estimate))
    distance = np.abs(np.log(pooled_draws(draws.idata, "sds")).mean(axis=0) - locations["sds"]) / scales["sds"]
    if distance.max() > _FAR and draws.priors.get("sds") == Subject.of(subject.fit).priors().get("sds"):
        notes.append(
            "The posterior of 'sds' lies far out in its default prior, which came from a fit with a built-in family. "
            "Give 'means' and 'sds' priors on your model's own scale."
        )
    return notes
