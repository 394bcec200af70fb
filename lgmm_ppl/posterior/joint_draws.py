"""Draws in which gamma was sampled as a site."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.tables import memberships_in
from lgmm_ppl.fitting.view import Null
from lgmm_ppl.model import tracing
from lgmm_ppl.posterior import health
from lgmm_ppl.posterior.assembly import BY_ROW, Record, center_group, labelled, parameter_table, to_draws
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.posterior.draws import Draws, describe
from lgmm_ppl.posterior.predictive import replicate_centers, replicate_rows
from lgmm_ppl.posterior.sampler.joint import Joint, JointRun
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.support.compilation import compiled, over_draws
from lgmm_ppl.support.limits import MAX_DRAW_CELLS

_CHECKED_CENTERS = 60  # whose gamma's mixing is checked; a choice
_PATIENCE = 4  # times the usual limit on reruns, for the models that have no quicker answer; a choice


def starting_values(fit: Fit, estimate: Estimate) -> Arrays:
    """The fit's, moved away from the ends of their ranges."""
    gaussian = estimate.gaussian
    start = fit.site_values
    start["sds"] = np.where(start["sds"] > 1e-3 * gaussian.sd, start["sds"], gaussian.sd)
    for site, least in gaussian.least_within_sds.items():
        start[site] = np.maximum(start[site], least)
    if "drift" in start:
        start["persistence"] = np.clip(start["persistence"], 0.1, 0.9)
    return start


def sample_jointly(bound: BoundModel, start: Arrays, sampler: Sampler, null: Null, predictive: int, seed: int) -> Draws:
    rng = np.random.default_rng(seed)
    joint = Joint(bound.model, bound.data, bound.components)
    shares = memberships_in(bound.fit)[:, np.argsort(np.argsort(start["means"]))]
    runner = joint.runner(joint.frame(start, shares, rng), sampler)

    def attempt(sampler: Sampler) -> health.Attempt[JointRun]:
        run = runner(sampler, rng)
        table = parameter_table(bound, bound.parameters_among(run.sites))
        return health.Attempt(sampler, run, table, further=_some_gammas(bound, run.sites["gamma"]))

    last, _ = health.until_healthy(attempt, sampler, patience=1 if bound.estimate else _PATIENCE)
    run = last.run
    sampler = last.sampler
    groups, notes = joint_groups(bound, run.sites, null, predictive, seed)
    groups["sample_stats"] = run.statistics
    notes += health.cautions(last)
    record = Record(route="joint", log_weight_sd=0.0, target_accept=sampler.target_accept, thinning=sampler.thinning)
    return to_draws(bound, run.sites, groups, table=last.parameters, null=null, notes=notes, record=record)


def _some_gammas(bound: BoundModel, gamma: np.ndarray) -> pd.DataFrame:
    which = np.unique(np.linspace(0, gamma.shape[-1] - 1, _CHECKED_CENTERS).astype(int))
    names = [f"gamma[{label}]" for label in bound.design.labels[which]]
    return describe(labelled(bound, {"posterior": {"some": gamma[..., which]}}), ["some"], pd.Series(np.nan, names))


def joint_groups(
    bound: BoundModel, sites: Arrays, null: Null, predictive: int, seed: int
) -> tuple[dict[str, Arrays], list[str]]:
    """With notes on what had to be left out."""
    parameters = bound.parameters_among(sites)
    has_rows = sites["means"][..., 0].size * len(bound.data.y) <= MAX_DRAW_CELLS

    def one(values: tracing.Sites) -> tuple[jax.Array, tracing.Sites]:
        trace = tracing.run(bound.model, jax.tree.map(jnp.asarray, bound.data), bound.components, fixed=values)
        law = bound.law_of_gamma(trace)
        if not isinstance(law, dist.MixtureSameFamily):  # the labels do not show, so the components are the usual ones
            components = dist.Normal(values["means"], values["sds"])
            law = dist.MixtureSameFamily(dist.Categorical(values["weights"]), components)
        membership = jax.nn.softmax(law.component_log_probs(values["gamma"]))[:, jnp.argsort(values["means"])]
        observed = tracing.observed_sites(trace)
        logliks = {f"{site['name']}_by_row": tracing.log_prob(site).astype("float32") for site in observed}
        return membership, {name: x for name, x in logliks.items() if has_rows and x.ndim}

    membership, logliks = over_draws(compiled(lambda block: jax.lax.map(one, block), has_rows), sites)
    gammas = dict.fromkeys(("gamma", "gamma_mean"), np.asarray(sites["gamma"], float))
    effects = {name: x for name, x in sites.items() if name not in parameters}
    centers = center_group(bound, parameters, gammas, membership, null)
    groups = {"posterior": effects | centers, "log_likelihood": logliks}
    if predictive:
        groups["posterior_predictive"] = {"y": replicate_centers(bound, sites, predictive, seed)}
    if predictive and BY_ROW in logliks:
        groups["posterior_predictive"][BY_ROW] = replicate_rows(bound, sites, predictive, seed)
    notes = []
    if not has_rows:
        notes.append(f"There is no log_likelihood group, since rows times draws pass {MAX_DRAW_CELLS:,}.")
    if bound.components > 1 and not isinstance(bound.law_of_gamma(bound.outline), dist.MixtureSameFamily):
        notes.append(
            "The model does not sample gamma from a MixtureSameFamily, so lFDR and the typical centre take its "
            "components to be Normal(means, sds)."
        )
    return groups, notes
