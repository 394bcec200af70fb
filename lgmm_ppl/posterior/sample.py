"""`sample`: models with further random effects, or with anything that a user can write."""

import dataclasses
import re
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints

from lgmm_ppl.data.design import Design
from lgmm_ppl.data.files.sources import Data
from lgmm_ppl.errors import InputError, check_count, listing, warn
from lgmm_ppl.fitting import names
from lgmm_ppl.fitting.default_priors import Pilot, default_priors
from lgmm_ppl.fitting.fit import FALLING, fit_design
from lgmm_ppl.fitting.options import Option, Options
from lgmm_ppl.fitting.prepare import Prepared, model_rows, prepare
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import Null, view_of
from lgmm_ppl.likelihood.parameterization import Hyperparameters
from lgmm_ppl.model import tracing
from lgmm_ppl.model.checks.contract import by_component
from lgmm_ppl.model.checks.probes import check_outcome, observes_the_outcome, outcome_reader
from lgmm_ppl.model.data import ORIGIN, Model, ModelData, as_one_unit
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import Priors, base_support
from lgmm_ppl.model.scale import Scale
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.posterior.bound import BoundModel
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.joint_draws import sample_jointly, starting_values
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.posterior.pilot import own_pilot
from lgmm_ppl.posterior.predictive import default_count
from lgmm_ppl.posterior.sampler.joint import Joint
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampling import check_sampler
from lgmm_ppl.support.compilation import compiled
from lgmm_ppl.support.limits import MAX_COMPONENTS
from lgmm_ppl.support.public import public

# These are choices.
_SD_SCALE = 2.0  # of a further sd's prior, in units of what one row tells about gamma
_MOST_LISTED = 64  # entries of a site, for it to be listed among the parameters
_NOT_ADDITIVE = (
    "The model's outcome does not depend on X @ beta + gamma alone, so its sites are reported on the scale of "
    "the standardized columns, and gamma is a centre's level at the columns' means."
)


@public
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
    **options: Option,
) -> Draws:
    """Sample a model that `lgmm.fit` cannot integrate: crossed effects, slopes, further levels, or any of your own.

    NUTS runs on every site. The default priors are scaled by a rough fit, with the centre's intercept alone.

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
        They give lFDR, ranks, the margin rule, ratios, predictions and their plots.

    Examples
    --------
    >>> sim = lgmm.simulate("model0", centers=30, family="gaussian")
    >>> draws = lgmm.sample("y ~ x1 + x2 + (x1 | center)", sim.data, family="gaussian")
    >>> draws.parameters.index[-1]
    'sd(x1 | center)'
    """
    sampler = Sampler(chains, warmup, draws, target_accept)
    found = sampled(formula, data, Options.of(**options), components, center, sampler, null, predictive)
    warn(found.notes)
    return found


def sampled(
    formula: str,
    data: Data,
    options: Options,
    components: int,
    center: str | None,
    sampler: Sampler,
    null: Null,
    predictive: int | None,
) -> Draws:
    search = options.search
    check_count("components", components, 1, MAX_COMPONENTS)
    check_sampler(sampler, 1, predictive, search.seed)
    stated = {"fixed": search.fixed, "start": search.start, "method": search.method != "newton"}
    stated["se"] = search.se != "observed"
    if refused := [name for name, is_stated in stated.items() if is_stated]:
        raise InputError(f"lgmm.sample makes no point estimate, so it cannot honour {listing(refused)}.")
    prepared = prepare(formula, data, options, components, is_sampled=True, center=center)
    design = prepared.design
    is_own = prepared.spec.model is not None
    varying = () if is_own else prepared.varying
    rows = model_rows(design, varying)
    scale = _scale(prepared, rows, components)
    spec = _with_resolved_priors(prepared.spec, scale, rows, components)
    joint = Joint(spec.function(), rows, components)
    joint.check_size(sampler)
    if predictive and "y" not in tracing.outline(joint.model, rows, components):
        raise InputError("predictive needs the model to observe data.y in a site named 'y'.")

    fit = _simpler_fit(prepared, rows, components)
    null_components(fit, null)
    estimate = view_of(fit).estimate
    pilot = Pilot.of(estimate)
    start = starting_values(fit, estimate)
    if is_own:
        pilot, own = own_pilot(joint, pilot)
        start |= own | _mixture_start(fit, own["gamma"], pilot)
    rows = model_rows(design, varying, _SD_SCALE * pilot.row_sd)
    if design.coding.period:  # the periods' coefficients depend on the origin, so it must be the fit's
        rows = rows.replace(columns={**rows.columns, ORIGIN: estimate.likelihood.data[ORIGIN]})
    penalty = estimate.integral.hyper.penalty
    if is_own and search.pilot is None:
        penalty = penalty._replace(pilots=np.full(components, pilot.sd**2))
    has_further_effects = any(not each.is_center or len(each.terms) > 1 for each in rows.groupings)
    bound = BoundModel(
        fit=fit,
        estimate=None,
        design=dataclasses.replace(design, coding=dataclasses.replace(design.coding, formula=formula)),
        spec=spec,
        hyper=Hyperparameters(penalty, constants=default_priors(pilot, components, has_further_effects)),
        data=rows,
        scale=scale,
        labels=_labels(design, tracing.outline(joint.model, rows, components)),
    )
    if predictive is None:
        predictive = 0 if is_own else default_count(len(rows.y), sampler.chains, sampler.draws)
    found = sample_jointly(bound, start, sampler, null, min(predictive, sampler.draws), search.seed)
    notes = list(design.notes)
    if rows.X.shape[1] and not scale.terms:
        notes.append(_NOT_ADDITIVE)
    if view_of(found).model.mean_falls:
        notes.append(FALLING)
    return dataclasses.replace(found, notes=(*notes, *found.notes))


def without_priors_on_effects(priors: Mapping[str, Option] | None) -> dict[str, Option]:
    """Those that the model shares with its simpler fit."""
    return {name: prior for name, prior in (priors or {}).items() if "|" not in name}


def _with_resolved_priors(spec: ModelSpec, scale: Scale, rows: ModelData, components: int) -> ModelSpec:
    """The spaces around a bar are free, as they are in the formula."""
    shapes = tracing.parameter_shapes(spec.bare_function(), rows, components)
    spellings = {re.sub(r"\s", "", name): name for name in shapes if "|" in name}
    stated = {spellings.get(re.sub(r"\s", "", name), name): prior for name, prior in spec.priors.stated}
    return spec.with_priors(names.resolved(Priors.of(stated), scale, shapes))


def _simpler_fit(prepared: Prepared, rows: ModelData, components: int) -> Fit:
    """With the centre's intercept alone. For a user's model, it is of the nearest built-in family."""
    design = prepared.design
    options = prepared.options.model
    if options.model is None:
        spec = prepared.spec.with_priors(Priors.of(without_priors_on_effects(options.priors)))
        return fit_design(design, spec, prepared.options.search, components)
    function = prepared.spec.bare_function()
    trace = tracing.outline(function, rows, components)
    if "y" in trace and design.kind != "survival":
        observed, allowed = outcome_reader(function, components)(rows)
        if observes_the_outcome(observed, rows):
            check_outcome(observed, allowed, rows)
    family = options.family
    if family == "bernoulli" and not design.formula.response:  # which is the default, and says nothing
        family = _nearest_family(trace, design)
    nearest = dataclasses.replace(options, family=family, model=None, priors=None)
    spec = nearest.spec(design.formula.response, has_known_errors=design.known_se is not None)
    return fit_design(design, spec, prepared.options.search, components)


def _nearest_family(trace: tracing.Trace, design: Design) -> str:
    y = design.rows.y
    [first, *_] = tracing.observed_sites(trace)
    support = base_support(trace.get("y", first)["fn"])
    if support is constraints.boolean:
        return "bernoulli"
    if support.is_discrete and (y >= 0).all() and (y % 1 == 0).all():
        return "poisson"
    return "gamma" if support is constraints.positive and (y > 0).all() else "gaussian"


def _mixture_start(fit: Fit, gamma: np.ndarray, pilot: Pilot) -> dict[str, np.ndarray]:
    """The simpler fit's groups of centres, on the scale of the user's model."""
    [memberships] = view_of(fit).memberships + 1e-12
    return {
        "weights": memberships.mean(axis=0),
        "means": gamma @ memberships / memberships.sum(axis=0),
        "sds": np.full(fit.components, pilot.sd / fit.components),
    }


def _scale(prepared: Prepared, rows: ModelData, components: int) -> Scale:
    """If gamma is not added to X @ beta, then the site beta has no known meaning, and nothing is converted."""
    coding = prepared.design.coding
    if prepared.spec.model is None:
        return names.scale_of(coding, is_additive=True)
    function = prepared.spec.bare_function()
    sites_by_component = by_component(function, rows, components)
    if _is_additive(function, rows, components):
        return names.scale_of(coding, is_additive=True, by_component=sites_by_component)
    if coding.center_recipe:
        raise InputError("center_terms needs a model that adds gamma to X @ beta.")
    return Scale(np.zeros(0), np.zeros(0), coding.center_matrix, by_component=sites_by_component)


def _is_additive(model: Model, data: ModelData, components: int) -> bool:
    """Whether moving X, and gamma by the matching amount, leaves the outcome's likelihood as it was."""
    trace = tracing.outline(model, data, components)
    if "beta" not in trace or jnp.shape(trace["beta"]["value"]) != data.X.shape[1:]:
        return False
    name = "y" if "y" in trace else tracing.observed_sites(trace)[0]["name"]
    beta = np.linspace(0.1, 0.2, data.X.shape[1])
    step = np.linspace(0.5, 0.3, data.X.shape[1])
    free = {name: np.full(tracing.free_shape(site), 0.1) for name, site in tracing.parameter_sites(trace).items()}
    scalars = {name: x for name, x in free.items() if x.size == 1}

    def loglik(moved: jax.Array) -> jax.Array:
        changed = handlers.substitute(model, {"beta": beta, "gamma": jnp.full(data.n_centers, -moved * (step @ beta))})
        rows = jax.tree.map(jnp.asarray, as_one_unit(data)).replace(X=data.X + moved * step)
        return tracing.log_prob(tracing.run(changed, rows, components, scalars)[name]).sum()

    before, after = compiled(jax.vmap(loglik), runs_often=False)(np.arange(2.0))
    return bool(np.isclose(before, after, rtol=1e-6, atol=0))


def _labels(design: Design, trace: tracing.Trace) -> dict[str, tuple[str, pd.Index]]:
    """An effect has the labels of the factor after which its plate is named."""
    by_plate = {"center": design.labels}
    if design.units is not None:
        by_plate["unit"] = pd.Index([f"{center}: {unit}" for center, unit in design.units])
    by_plate |= {name: levels for name, (_, levels) in design.levels.items()}
    labels = {}
    for name, site in trace.items():
        if site["type"] == "plate" or site.get("is_observed") or name in ("gamma", "beta", *MIXTURE_SITES):
            continue
        if jnp.ndim(site["value"]) != 1:
            continue
        size = len(site["value"])
        plate = next((frame.name.removeprefix("levels of ") for frame in site["cond_indep_stack"]), None)
        if plate in by_plate and len(by_plate[plate]) == size:
            labels[name] = plate, by_plate[plate]
        elif size > _MOST_LISTED:
            labels[name] = f"{name}_entry", pd.RangeIndex(size)
    return labels
