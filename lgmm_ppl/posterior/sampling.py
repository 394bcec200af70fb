"""`sample_posterior`: from a `Fit` to `Draws`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lgmm_ppl.errors import InputError, check_between, check_count, check_seed, warn
from lgmm_ppl.fitting.fit import with_priors
from lgmm_ppl.fitting.result import Fit, design_of
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.posterior import arviz_compat, health
from lgmm_ppl.posterior.assembly import Arrays, Subject
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.joint_draws import sample_jointly
from lgmm_ppl.posterior.lfdr import Null, null_components
from lgmm_ppl.posterior.modes import find_modes
from lgmm_ppl.posterior.predictive import (
    default_count,
    prior_sites,
    replicate_centers,
)
from lgmm_ppl.posterior.sampler.joint import Joint
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampler.recovery import Recovered, site_values
from lgmm_ppl.posterior.sampler.routes import Run, better_plan, first_plan, sample
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.threads import serial_blas

# These are choices. A posterior that would be unusable is worth more work.
_FALLBACK_MISMATCH, _NEEDED = 0.15, 5


@serial_blas()
def sample_posterior(
    fit: Fit,
    *,
    draws: int = 1000,
    warmup: int = 300,
    chains: int = 4,
    target_accept: float = 0.9,
    priors: Mapping[str, Prior] | None = None,
    null: Null = None,
    predictive: int | None = None,
    prior_draws: int = 0,
    seed: int = 0,
) -> Draws:
    """Sample the fit's density with NUTS, with gamma and the labels integrated out and then recovered.

    Sites that the fit left flat get the weakly informative priors of the manual's page on the posterior. If draws
    diverge or the chains mix poorly, it samples again with shorter steps or longer, thinned chains, within a bound.

    Parameters
    ----------
    fit : Fit
    draws, warmup : int
        For each chain.
    chains : int
    target_accept : float
        Where the first run starts. It is raised if draws diverge.
    priors : dict, optional
        NumPyro distributions by site or term, as in `lgmm.fit`, in place of the default ones.
    null : int or list of int, optional
        The null components behind `lfdr`. The default is the one in each draw that best matches the fit's heaviest.
    predictive : int, optional
        Posterior predictive replicates for each chain. The default is one for every draw, as `az.loo_pit` needs, or 25
        if rows times draws pass 8 million. ArviZ 0.23 does not allow for ties in these mean outcomes, so with small
        counts its `loo_pit` shows a misfit that is not there.
    prior_draws : int
        Draws for ArviZ's groups `prior` and `prior_predictive`. They leave out the variance penalty.
    seed : int

    Returns
    -------
    Draws

    Examples
    --------
    >>> sim = lgmm.simulate("model1", centers=40)
    >>> draws = lgmm.sample_posterior(lgmm.fit(sim.formula, sim.data))
    >>> draws.idata.posterior["gamma"].dims
    ('chain', 'draw', 'center')
    """
    sampler = stated = Sampler(chains, warmup, draws, target_accept)
    check_sampler(sampler, len(design_of(fit).labels), predictive, seed)
    check_count("prior_draws", prior_draws, 0, 10**6)
    null_components(fit, null)
    subject = replace(Subject.of(with_priors(fit, priors) if priors else fit), fit=fit)
    estimate, rng = subject.estimate, np.random.default_rng(seed)
    modes, shares = find_modes(estimate)
    plan = first = first_plan(modes, estimate.gaussian, sampler, rng)
    at, spent = modes[0].integral, 0.0
    while True:
        run = sample(plan, sampler, rng)
        spent += run.work
        sites = site_values(at, run.positions)
        table = subject.table(sites)
        longer = health.next_sampler(sampler, run, table)
        if joint := _fallback(subject, run, stated):
            break
        if longer != sampler and health.is_affordable(longer, sampler, run, spent):
            sampler = longer
        elif plan is first and health.is_affordable(sampler, sampler, run, spent) and (closer := better_plan(run, rng)):
            plan = closer
        else:
            break

    count = min(default_count(len(subject.data.y), chains, draws) if predictive is None else predictive, draws)
    if joint:
        result = sample_jointly(
            subject, joint, stated, null, count if estimate.likelihood.traced.structure.generative else 0, seed
        )
    else:
        found = run.plan.recover(np.concatenate(run.positions), seed)
        groups, notes = marginal_groups(subject, at, sites, found, null, count, seed)
        notes += health.cautions(sampler, run, table, shares)
        result = subject.draws(
            sites, table, groups | {"sample_stats": run.statistics}, null, notes, route=run.plan.route,
            log_weight_sd=run.mismatch, target_accept=sampler.target_accept, thinning=sampler.thinning,
        )  # fmt: skip
    if prior_draws:
        sites = prior_sites(at, subject.model, prior_draws, seed)
        groups = {
            "prior": subject.parameters(sites),
            "prior_predictive": {"y": replicate_centers(at, sites, prior_draws, seed)},
        }
        arviz_compat.extend(result.idata, subject.container(groups), groups)
    warn(result.notes)
    return result


def _fallback(subject: Subject, run: Run, sampler: Sampler) -> Joint | None:
    """With units or periods the tables cannot be corrected against the rows, so every site is sampled instead."""
    least = _FALLBACK_MISMATCH if subject.fit.components == 1 else health.USABLE_MISMATCH  # mixtures mix poorly there
    if not subject.data.is_layered or run.mismatch < least:
        return None
    joint = Joint(subject.model, subject.data, subject.fit.components)
    limit = health.MOST_WORK * (1 if run.mismatch < health.USABLE_MISMATCH else _NEEDED)
    fits_in_memory = joint.size * sampler.chains * sampler.iterations <= MAX_DRAW_CELLS
    return joint if fits_in_memory and joint.usual_work(sampler) <= limit else None


def marginal_groups(
    subject: Subject, at: Integral, sites: Arrays, found: Recovered, null: Null, predictive: int, seed: int
) -> tuple[dict[str, Arrays], list[str]]:
    """With notes on what had to be left out."""
    found = Recovered._make(part.reshape(*sites["means"].shape[:2], *part.shape[1:]) for part in found)
    centers = subject.centers(sites, {"gamma": found.gamma, "gamma_mean": found.gamma_mean}, found.membership, null)
    groups = {"posterior": centers, "log_likelihood": {"y": found.loglik}}
    try:
        replicates = (
            {"posterior_predictive": {"y": replicate_centers(at, sites, predictive, seed)}} if predictive else {}
        )
    except InputError as error:
        return groups, [f"There is no predictive check. {error}"]
    return groups | replicates, []


def check_sampler(sampler: Sampler, centers: int, predictive: int | None, seed: int) -> None:
    check_count("predictive", predictive or 0, 0, 10**6)
    check_seed(seed)
    check_count("draws", sampler.draws, 10, 10**6)
    check_count("warmup", sampler.warmup, 20, 10**6)
    check_count("chains", sampler.chains, 2, 64)
    check_between("target_accept", sampler.target_accept)
    if sampler.draws * sampler.chains * centers > MAX_DRAW_CELLS:
        raise InputError(
            f"{centers:,} centres by {sampler.draws * sampler.chains:,} draws is past the limit of "
            f"{MAX_DRAW_CELLS:,} values. Use draws={MAX_DRAW_CELLS // (centers * sampler.chains)} or fewer."
        )
