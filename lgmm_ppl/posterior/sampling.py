"""`sample_posterior`: from a `Fit` to `Draws`."""

import functools
from collections.abc import Mapping

import numpy as np

from lgmm_ppl.errors import InputError, check_between, check_count, check_seed, warn
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.fit import with_priors
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import Null, view_of
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.posterior import arviz_compat, health
from lgmm_ppl.posterior.assembly import Record, center_group, labelled, on_users_scale, parameter_table, to_draws
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.joint_draws import sample_jointly, starting_values
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.posterior.modes import Mode, find_modes
from lgmm_ppl.posterior.predictive import default_count, prior_sites, replicate_centers
from lgmm_ppl.posterior.sampler.joint import Joint
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampler.recovery import Recovered, site_values
from lgmm_ppl.posterior.sampler.routes import SMALL_MISMATCH, Plan, Run, better_plan, first_plan, sample
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.public import public

# These are choices.
_FALLBACK_MISMATCH = 0.15  # from which a one-component model has every site sampled
_NEEDED = 5  # times the usual limit on work, where the mismatch is not small


@public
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
    view_of(fit, takes_draws=False)
    sampler = Sampler(chains, warmup, draws, target_accept)
    result = posterior_of(fit, sampler, null, predictive, seed, priors=priors, prior_draws=prior_draws)
    warn(result.notes)
    return result


def posterior_of(
    fit: Fit,
    sampler: Sampler,
    null: Null,
    predictive: int | None,
    seed: int,
    *,
    priors: Mapping[str, Prior] | None = None,
    prior_draws: int = 0,
) -> Draws:
    view = view_of(fit)
    check_sampler(sampler, len(view.design.labels), predictive, seed)
    check_count("prior_draws", prior_draws, 0, min(10**6, MAX_DRAW_CELLS // len(fit.centers)))
    null_components(fit, null)
    estimate = view_of(with_priors(view, priors)).estimate if priors else view.estimate
    bound = BoundModel.of(fit, estimate)
    if predictive is None:
        predictive = default_count(len(bound.data.y), sampler.chains, sampler.draws)
    result = _sample(bound, estimate, sampler, null, min(predictive, sampler.draws), seed)
    if prior_draws:
        sites = prior_sites(estimate.integral, bound.model, prior_draws, seed)
        groups = {
            "prior": on_users_scale(bound, sites),
            "prior_predictive": {"y": replicate_centers(bound, sites, prior_draws, seed)},
        }
        arviz_compat.extend(result.idata, labelled(bound, groups), groups)
    return result


def _sample(bound: BoundModel, estimate: Estimate, sampler: Sampler, null: Null, predictive: int, seed: int) -> Draws:
    """With gamma integrated out. If that density cannot be approximated well enough, every site is sampled."""
    modes, shares = find_modes(estimate)
    at = modes[0].integral
    last = _best_attempt(bound, modes, estimate, sampler, np.random.default_rng(seed))
    run = last.run
    if _needs_every_site(bound, sampler, run):
        count = predictive if estimate.likelihood.traced.structure.generative else 0
        return sample_jointly(bound, starting_values(bound.fit, estimate), sampler, null, count, seed)
    sites = site_values(at, run.positions)
    found = run.plan.recover(np.concatenate(run.positions), seed)
    groups, notes = marginal_groups(bound, sites, found, null, predictive, seed)
    groups["sample_stats"] = run.statistics
    notes += health.cautions(last, shares)
    record = Record(
        route=run.plan.route,
        log_weight_sd=run.mismatch,
        target_accept=last.sampler.target_accept,
        thinning=last.sampler.thinning,
    )
    return to_draws(bound, sites, groups, table=last.parameters, null=null, notes=notes, record=record)


def _best_attempt(
    bound: BoundModel, modes: list[Mode], estimate: Estimate, stated: Sampler, rng: np.random.Generator
) -> health.Attempt[Run]:
    """On the first plan. Then on a closer one, if the draws show that there is need and it can be afforded."""

    def attempt(plan: Plan, sampler: Sampler) -> health.Attempt[Run]:
        run = sample(plan, sampler, rng)
        sites = site_values(modes[0].integral, run.positions)
        return health.Attempt(sampler, run, parameter_table(bound, sites))

    is_hopeless = functools.partial(_needs_every_site, bound, stated)
    plan = first_plan(modes, estimate.gaussian, stated, rng)
    last, spent = health.until_healthy(functools.partial(attempt, plan), stated, is_hopeless=is_hopeless)
    if is_hopeless(last.run) or not health.is_affordable(last.sampler, last, spent):
        return last
    if closer := better_plan(last.run, rng):
        on_closer = functools.partial(attempt, closer)
        last, _ = health.until_healthy(on_closer, last.sampler, spent=spent, is_hopeless=is_hopeless)
    return last


def _needs_every_site(bound: BoundModel, sampler: Sampler, run: Run) -> bool:
    """With units or periods the tables cannot be corrected against the rows, so every site is sampled instead."""
    least = _FALLBACK_MISMATCH if bound.components == 1 else SMALL_MISMATCH  # mixtures mix poorly there
    if not bound.data.is_layered or run.mismatch < least:
        return False
    joint = Joint(bound.model, bound.data, bound.components)
    limit = health.MOST_WORK * (1 if run.mismatch < SMALL_MISMATCH else _NEEDED)
    fits_in_memory = joint.size * sampler.chains * sampler.iterations <= MAX_DRAW_CELLS
    return fits_in_memory and joint.usual_work(sampler) <= limit


def marginal_groups(
    bound: BoundModel, sites: Arrays, found: Recovered, null: Null, predictive: int, seed: int
) -> tuple[dict[str, Arrays], list[str]]:
    """With notes on what had to be left out."""
    found = Recovered._make(part.reshape(*sites["means"].shape[:2], *part.shape[1:]) for part in found)
    gammas = {"gamma": found.gamma, "gamma_mean": found.gamma_mean}
    centers = center_group(bound, sites, gammas, found.membership, null)
    groups = {"posterior": centers, "log_likelihood": {"y": found.loglik}}
    if predictive:
        try:
            groups["posterior_predictive"] = {"y": replicate_centers(bound, sites, predictive, seed)}
        except InputError as error:
            return groups, [f"There is no predictive check. {error}"]
    return groups, []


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
