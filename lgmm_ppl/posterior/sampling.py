"""`sample_posterior`: from a `Fit` to `Draws`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_between, check_count, check_seed, warn
from lgmm_ppl.fitting.fit import with_priors
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, model_of
from lgmm_ppl.fitting.tables import centering
from lgmm_ppl.model.coefficients import seen
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.posterior import arviz_compat, health
from lgmm_ppl.posterior.arviz_compat import InferenceData
from lgmm_ppl.posterior.draws import Draws, describe
from lgmm_ppl.posterior.lfdr import Null, local_fdr, null_components, null_mask
from lgmm_ppl.posterior.modes import find_modes
from lgmm_ppl.posterior.predictive import center_outcomes, default_count, replicate_centers, replicated_draws
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampler.recovery import Recovered, site_values
from lgmm_ppl.posterior.sampler.routes import better_plan, first_plan, sample
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.threads import serial_blas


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
        NumPyro distributions by site name, in place of the default ones.
    null : int or list of int, optional
        The null components behind `lfdr`. The default is the one in each draw that best matches the fit's heaviest.
    predictive : int, optional
        Posterior predictive replicates for each chain. The default is one for every draw, as `az.loo_pit` needs, or 25
        if rows times draws pass 8 million. ArviZ 0.23 does not allow for ties in these mean outcomes, so with small
        counts its `loo_pit` shows a misfit that is not there.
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
    sampler = Sampler(chains, warmup, draws, target_accept)
    _check_sampler(sampler, len(design_of(fit).labels))
    check_count("predictive", predictive or 0, 0, 10**6)
    check_seed(seed)
    null_components(fit, null)
    estimate, rng = estimate_of(with_priors(fit, priors) if priors else fit), np.random.default_rng(seed)
    modes, shares = find_modes(estimate)
    plan = first = first_plan(modes, estimate.gaussian, sampler, rng)
    spent = 0.0
    while True:
        run = sample(plan, sampler, rng)
        spent += run.work
        values = site_values(modes[0].integral.parameterization, plan.target, run.positions)
        sites = _parameters(fit, values)
        parameters = describe(_container(fit, {"posterior": sites}), _names(fit, sites), _estimates(fit))
        longer = health.next_sampler(sampler, run, parameters)
        if longer != sampler and health.is_affordable(longer, sampler, run, spent):
            sampler = longer
        elif plan is first and health.is_affordable(sampler, sampler, run, spent) and (closer := better_plan(run, rng)):
            plan = closer
        else:
            break

    found = run.plan.recover(np.concatenate(run.positions), seed)
    found = Recovered._make(part.reshape(chains, draws, *part.shape[1:]) for part in found)
    data, notes = estimate.likelihood.data, []
    groups = {
        "posterior": sites | _centers(fit, found, values["beta"], null),
        "sample_stats": run.statistics,
        "log_likelihood": {"y": found.loglik},
        "observed_data": {"y": center_outcomes(estimate.likelihood.traced, data, data.y)},
    }
    if count := min(default_count(len(data.y), chains, draws) if predictive is None else predictive, draws):
        try:
            groups["posterior_predictive"] = {"y": replicate_centers(modes[0].integral, values, count, seed)}
        except InputError as error:
            notes.append(f"There is no predictive check. {error}")
    idata = _container(fit, groups)
    if "posterior_predictive" in groups:
        arviz_compat.number_draws(idata, "posterior_predictive", replicated_draws(count, draws))
    idata.posterior.attrs.update(
        route=run.plan.route, log_weight_sd=run.mismatch, target_accept=sampler.target_accept, thinning=sampler.thinning
    )
    notes += health.cautions(sampler, run, parameters, shares)
    warn(notes)
    return Draws(fit, idata, parameters, null, int(run.statistics["diverging"].sum()), tuple(notes))


def _check_sampler(sampler: Sampler, centers: int) -> None:
    check_count("draws", sampler.draws, 10, 10**6)
    check_count("warmup", sampler.warmup, 20, 10**6)
    check_count("chains", sampler.chains, 2, 64)
    check_between("target_accept", sampler.target_accept)
    if sampler.draws * sampler.chains * centers > MAX_DRAW_CELLS:
        raise InputError(
            f"{centers:,} centres by {sampler.draws * sampler.chains:,} draws is past the limit of "
            f"{MAX_DRAW_CELLS:,} values. Use draws={MAX_DRAW_CELLS // (centers * sampler.chains)} or fewer."
        )


def _names(fit: Fit, sites: Mapping[str, np.ndarray]) -> list[str]:
    """The parameters' sites, in the order of the fit's tables."""
    ordered = ["beta", *["alpha"] * bool(len(fit.center_coefficients)), *MIXTURE_SITES, *sorted(model_of(fit).values)]
    return [name for name in dict.fromkeys(ordered) if name in sites]


def _estimates(fit: Fit) -> pd.Series:
    mixture = fit.mixture[["weight", "mean", "sd"]].to_numpy().T.ravel()
    return pd.Series(
        np.concatenate(
            [fit.coefficients["estimate"], fit.center_coefficients["estimate"], mixture, fit.parameters["estimate"]]
        ),
        fit.covariance.index,
    )


def _shift(fit: Fit, beta: np.ndarray) -> np.ndarray:
    """The model's gamma less the user's: (chains, draws, 1)."""
    return (beta @ centering(model_of(fit).coding, estimate_of(fit).likelihood.traced.structure.additive))[..., None]


def _parameters(fit: Fit, sites: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """On the user's scale, with the components of every draw ordered by mean."""
    order = np.argsort(sites["means"], axis=-1)
    found = sites | {name: np.take_along_axis(sites[name], order, -1) for name in MIXTURE_SITES}
    found["means"] = found["means"] - _shift(fit, sites["beta"])
    coding = model_of(fit).coding
    likelihood, beta = estimate_of(fit).likelihood, sites["beta"]
    if likelihood.traced.structure.rescaled:
        pooled = {name: np.concatenate(values) for name, values in sites.items()}
        beta = seen(likelihood.traced, likelihood.data, pooled)[0].reshape(beta.shape)
    found["beta"] = (beta / coding.column_sds)[..., : len(coding.recipe.names)]
    found |= {"alpha": coding.alpha(sites["beta"])} if coding.center_recipe else {}
    return {name: values for name, values in found.items() if values.size}


def _centers(fit: Fit, found: Recovered, beta: np.ndarray, null: Null) -> dict[str, np.ndarray]:
    """Overwrites the gammas that it is given, which can be large."""
    coding, shift, membership = model_of(fit).coding, _shift(fit, beta), found.membership
    if coding.center_recipe:
        shift = shift - coding.alpha(beta) @ coding.center_matrix.T
    gammas = {"gamma": found.gamma, "gamma_mean": found.gamma_mean}
    gammas = {name: np.subtract(values, shift, out=values) for name, values in gammas.items()}
    if fit.components == 1:
        return gammas
    return gammas | {"membership": membership, "lfdr": local_fdr(membership, null_mask(fit, membership, null))}


def _container(fit: Fit, groups: Mapping[str, Mapping[str, np.ndarray]]) -> InferenceData:
    coords = {"term": fit.coefficients.index, "component": fit.mixture.index, "center": fit.centers.index}
    coords |= {"center_term": fit.center_coefficients.index} if len(fit.center_coefficients) else {}
    dims = {
        "beta": ["term"],
        **({"alpha": ["center_term"]} if len(fit.center_coefficients) else {}),
        "membership": ["center", "component"],
        **dict.fromkeys(MIXTURE_SITES, ["component"]),
        **dict.fromkeys(("gamma", "gamma_mean", "lfdr", "y"), ["center"]),
    }
    return arviz_compat.container(groups, {name: index.tolist() for name, index in coords.items()}, dims)
