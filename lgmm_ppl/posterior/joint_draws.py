"""Draws in which gamma was sampled as a site."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from lgmm_ppl.model import tracing
from lgmm_ppl.model.outcomes import as_observed, supported
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.posterior import health
from lgmm_ppl.posterior.assembly import Arrays, Subject
from lgmm_ppl.posterior.draws import Draws, describe
from lgmm_ppl.posterior.lfdr import Null
from lgmm_ppl.posterior.predictive import center_outcomes, replicated_draws
from lgmm_ppl.posterior.sampler.joint import Joint
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.support.compilation import compiled, over_draws
from lgmm_ppl.support.limits import MAX_DRAW_CELLS

_CHECKED_CENTERS = 60  # whose gamma's mixing is checked; a choice
_PATIENCE = 4  # times the usual limit on reruns, for the models that have no quicker answer; a choice


def sample_jointly(subject: Subject, joint: Joint, sampler: Sampler, null: Null, predictive: int, seed: int) -> Draws:
    fit, rng, spent, sd = subject.fit, np.random.default_rng(seed), 0.0, subject.estimate.gaussian.sd
    start, shares = fit.site_values, fit.centers.filter(regex=r"^p_\d+$").to_numpy()
    start["sds"] = np.where(start["sds"] > 1e-3 * sd, start["sds"], sd)
    start |= {
        site: np.maximum(start[site], least) for site, least in subject.estimate.gaussian.least_within_sds.items()
    }
    start |= {"persistence": np.clip(start["persistence"], 0.1, 0.9)} if "drift" in start else {}
    runner = joint.runner(joint.frame(start, shares[:, np.argsort(np.argsort(start["means"]))], rng), sampler)
    while True:
        run = runner(sampler, rng)
        spent += run.work
        own = parameters_among(subject, run.sites)
        table = subject.table(own)
        checked = pd.concat([table, _some_gammas(subject, run.sites["gamma"])])
        longer = health.next_sampler(sampler, run, checked)
        if longer == sampler or not health.is_affordable(
            longer, sampler, run, spent, _PATIENCE if subject.is_richer else 1
        ):
            break
        sampler = longer
    groups, notes = joint_groups(subject, run.sites, null, predictive, seed)
    notes += health.cautions(sampler, run, checked)
    about = {
        "route": "joint",
        "log_weight_sd": 0.0,
        "target_accept": sampler.target_accept,
        "thinning": sampler.thinning,
    }
    return subject.draws(own, table, groups | {"sample_stats": run.statistics}, null, notes, **about)


def parameters_among(subject: Subject, sites: Arrays) -> Arrays:
    return {name: x for name, x in sites.items() if not _is_redrawn(name) and name not in subject.labels}


def _some_gammas(subject: Subject, gamma: np.ndarray) -> pd.DataFrame:
    which = np.unique(np.linspace(0, gamma.shape[-1] - 1, _CHECKED_CENTERS).astype(int))
    names = [f"gamma[{label}]" for label in subject.fit.centers.index[which]]
    return describe(subject.container({"posterior": {"some": gamma[..., which]}}), ["some"], pd.Series(np.nan, names))


def joint_groups(
    subject: Subject, sites: Arrays, null: Null, predictive: int, seed: int
) -> tuple[dict[str, Arrays], list[str]]:
    """With notes on what had to be left out."""
    fit, own, notes = subject.fit, parameters_among(subject, sites), []
    has_rows = sites["means"][..., 0].size * len(subject.data.y) <= MAX_DRAW_CELLS

    def traced(values: tracing.Sites, key: jax.Array | None = None) -> tracing.Trace:
        return tracing.run(
            subject.model, jax.tree.map(jnp.asarray, subject.data), fit.components, fixed=values, key=key
        )

    def one(values: tracing.Sites) -> tuple[jax.Array, tracing.Sites]:
        trace, gamma = traced(values), values["gamma"]
        law = unwrapped(trace["gamma"]["fn"]) if trace["gamma"]["type"] == "sample" else None
        if not isinstance(law, dist.MixtureSameFamily):  # the labels do not show, so the components are the usual ones
            law = dist.MixtureSameFamily(
                dist.Categorical(values["weights"]), dist.Normal(values["means"], values["sds"])
            )
        observed = tracing.observed_sites(trace)
        logliks = {f"{site['name']}_by_row": tracing.log_prob(site).astype("float32") for site in observed}
        membership = jax.nn.softmax(law.component_log_probs(gamma))[:, jnp.argsort(values["means"])]
        return membership, {name: x for name, x in logliks.items() if has_rows and x.ndim}

    membership, logliks = over_draws(compiled(lambda block: jax.lax.map(one, block), has_rows), sites)
    gammas = {name: np.array(sites["gamma"], float) for name in ("gamma", "gamma_mean")}
    effects = {name: x for name, x in sites.items() if name not in own}
    groups = {"posterior": effects | subject.centers(own, gammas, membership, null), "log_likelihood": logliks}
    if not has_rows:
        notes.append(f"There is no log_likelihood group, since rows times draws pass {MAX_DRAW_CELLS:,}.")

    def replicate(values: tracing.Sites, number: jax.Array) -> jax.Array:
        for_effects, for_outcome = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
        with supported("sample"):
            return tracing.sample(traced(values, for_effects)["y"]["fn"], for_outcome).astype(float)

    if predictive:
        (chains, draws), likelihood = sites["means"].shape[:2], subject.estimate.likelihood
        kept = {n: x[:, replicated_draws(predictive, draws)] for n, x in sites.items() if not _is_redrawn(n)}
        kernel = compiled(lambda block: jax.lax.map(lambda pair: replicate(*pair), block), runs_often=False)
        rows = over_draws(kernel, (kept, np.arange(chains * predictive).reshape(chains, -1)), 25)
        rows = as_observed(likelihood.traced, subject.data, np.concatenate(rows), seed)
        means = np.array([center_outcomes(likelihood.traced, subject.data, y) for y in rows])
        groups["posterior_predictive"] = {"y": means.reshape(chains, predictive, -1)}
    return groups, notes


def _is_redrawn(site: str) -> bool:
    return site in ("gamma", "drift", "unit_effect") or site.startswith("effect(")
