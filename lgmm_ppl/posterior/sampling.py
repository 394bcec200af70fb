"""`sample_posterior`: from a `Fit` to `Draws`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgmm_ppl.errors import InputError, check_between, check_count, check_seed, warn
from lgmm_ppl.fitting.fit import with_priors
from lgmm_ppl.fitting.result import Fit, design_of, estimate_of, model_of
from lgmm_ppl.fitting.tables import centering
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import Prior
from lgmm_ppl.posterior import arviz_compat
from lgmm_ppl.posterior.arviz_compat import InferenceData
from lgmm_ppl.posterior.draws import Draws, describe
from lgmm_ppl.posterior.lfdr import Null, local_fdr, null_components, null_mask
from lgmm_ppl.posterior.modes import find_modes
from lgmm_ppl.posterior.nuts import Sampler
from lgmm_ppl.posterior.predictive import center_outcomes, replicate_centers
from lgmm_ppl.posterior.routes import LARGEST_MISMATCH, sample_checked
from lgmm_ppl.support.limits import MAX_DRAW_CELLS
from lgmm_ppl.support.threads import serial_blas

_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400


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
    predictive: int = 25,
    seed: int = 0,
) -> Draws:
    """Sample the fit's density with NUTS, with gamma and the labels integrated out and then recovered.

    Sites that the fit left flat get the weakly informative priors of docs/method.md.

    Parameters
    ----------
    fit : Fit
    draws, warmup : int
        For each chain.
    chains : int
    target_accept : float
        Raise it if draws diverge.
    priors : dict, optional
        NumPyro distributions by site name, in place of the default ones.
    null : int or list of int, optional
        The null components behind `lfdr`. The default is the one in each draw that best matches the fit's heaviest.
    predictive : int
        Posterior predictive replicates for each chain.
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
    check_count("predictive", predictive, 0, 10**6)
    check_seed(seed)
    null_components(fit, null)
    estimate = estimate_of(with_priors(fit, priors) if priors else fit)
    modes, shares = find_modes(estimate)
    top = modes[0].integral
    run = sample_checked(modes, estimate.gaussian, sampler, seed)
    statistics, found, mismatch = run.statistics, run.found, run.mismatch
    groups = {
        "posterior": _posterior(fit, found, null),
        "sample_stats": statistics,
        "log_likelihood": {"y": found["loglik"]},
    }
    data, notes = estimate.likelihood.data, []
    groups["observed_data"] = {"y": center_outcomes(data, data.y)}
    if predictive:
        try:
            replicates = replicate_centers(top, found["sites"], min(predictive, sampler.draws), seed)
            groups["posterior_predictive"] = {"y": replicates}
        except InputError as error:
            notes.append(f"There is no predictive check. {error}")
    idata = _container(fit, groups)
    idata.posterior.attrs.update(route=run.route, log_weight_sd=mismatch)
    sites = dict.fromkeys(["beta", *MIXTURE_SITES, *sorted(found["sites"])])
    parameters = describe(idata, [name for name in sites if name in groups["posterior"]], _estimates(fit))
    divergences = int(statistics["diverging"].sum())
    notes += _cautions(parameters, divergences, shares, mismatch)
    warn(notes)
    return Draws(fit, idata, parameters, null, divergences, tuple(notes))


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


def _estimates(fit: Fit) -> pd.Series:
    mixture = fit.mixture[["weight", "mean", "sd"]].to_numpy().T.ravel()
    return pd.Series(
        np.concatenate([fit.coefficients["estimate"], mixture, fit.parameters["estimate"]]), fit.covariance.index
    )


def _posterior(fit: Fit, found: dict[str, Any], null: Null) -> dict[str, np.ndarray]:
    """On the user's scale, with the components of every draw ordered by mean."""
    sites, coding = dict(found["sites"]), model_of(fit).coding
    shift = (sites["beta"] @ centering(coding, estimate_of(fit).likelihood.traced.structure.additive))[..., None]
    order = np.argsort(sites["means"], axis=-1)
    sites |= {name: np.take_along_axis(sites[name], order, -1) for name in MIXTURE_SITES}
    sites |= {"beta": sites["beta"] / coding.column_sds, "means": sites["means"] - shift}
    sites |= {"gamma": found["gamma"] - shift, "gamma_mean": found["gamma_mean"] - shift}
    if fit.components > 1:
        membership = np.take_along_axis(found["membership"], order[:, :, None], -1)
        sites |= {"membership": membership, "lfdr": local_fdr(membership, null_mask(fit, membership, null))}
    return {name: values for name, values in sites.items() if values.size}


def _container(fit: Fit, groups: Mapping[str, Mapping[str, np.ndarray]]) -> InferenceData:
    coords = {"term": fit.coefficients.index, "component": fit.mixture.index, "center": fit.centers.index}
    dims = {
        "beta": ["term"],
        "membership": ["center", "component"],
        **dict.fromkeys(MIXTURE_SITES, ["component"]),
        **dict.fromkeys(("gamma", "gamma_mean", "lfdr", "y"), ["center"]),
    }
    return arviz_compat.container(groups, {name: index.tolist() for name, index in coords.items()}, dims)


def _cautions(parameters: pd.DataFrame, divergences: int, shares: np.ndarray, mismatch: float) -> list[str]:
    notes = []
    if len(shares) > 1:
        notes.append(
            f"The posterior has {len(shares)} modes, "
            f"holding roughly {', '.join(f'{share:.0%}' for share in shares)} of it. "
            "Chains started at each. If R-hat is high they did not mix, and the flags depend on which is right."
        )
    if divergences:
        notes.append(
            f"{divergences} draws diverged. Raise target_accept to 0.99, or use tighter priors or fewer components."
        )
    if parameters["r_hat"].max() > _LARGEST_R_HAT:
        notes.append(
            f"The chains disagree: R-hat is {parameters['r_hat'].max():.3f} for {parameters['r_hat'].idxmax()}. "
            "Take more draws; if that does not help, use tighter priors or fewer components."
        )
    if parameters["ess_bulk"].min() < _LEAST_ESS:
        notes.append(
            f"{parameters['ess_bulk'].idxmin()} has only {parameters['ess_bulk'].min():.0f} effective draws. "
            "Take more draws."
        )
    if not mismatch < LARGEST_MISMATCH:
        notes.append(
            f"The sampler's grid misses the true density (log weights have sd {mismatch:.2g}), so the posterior is "
            "approximate. A prior that keeps the sds away from 0 usually mends this."
        )
    return notes
