"""`from_numpyro`: draws that NumPyro made from a fit's exported model, brought back as `Draws`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from lgmm_ppl.errors import InputError, check_seed, listing, warn
from lgmm_ppl.fitting.export import marginal_rule
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import Null, view_of
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.model import tracing
from lgmm_ppl.posterior import health
from lgmm_ppl.posterior.assembly import Record, parameter_table, to_draws
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.joint_draws import joint_groups
from lgmm_ppl.posterior.lfdr import null_components
from lgmm_ppl.posterior.predictive import default_count
from lgmm_ppl.posterior.sampler.recovery import recover
from lgmm_ppl.posterior.sampler.target import build_target
from lgmm_ppl.posterior.sampling import marginal_groups
from lgmm_ppl.support.compilation import compiled, over_draws
from lgmm_ppl.support.public import public

_CONSTANT = {"beta": (0,), "weights": (1,)}  # with these shapes, there is nothing to draw
# From NumPyro's names to ArviZ's
_STATISTICS = {"diverging": "diverging", "energy": "energy", "num_steps": "n_steps", "accept_prob": "acceptance_rate"}


@public
def from_numpyro(fit: Fit, samples: Any, *, null: Null = None, seed: int = 0) -> Draws:
    """Bring back draws of `fit.numpyro_model()`, so that they can be screened, ranked and plotted.

    Parameters
    ----------
    fit : Fit
    samples : numpyro.infer.MCMC or dict
        A finished run, or arrays by site that begin (chains, draws). If gamma is absent, as from the marginal model,
        it is drawn given each draw of the parameters.
    null : int or list of int, optional
        As in `lgmm.sample_posterior`.
    seed : int

    Returns
    -------
    Draws
        Its `priors` are those of the exported model, so they do not show a change that you made with a handler.

    Examples
    --------
    >>> import jax
    >>> from numpyro.infer import MCMC, NUTS
    >>> sim = lgmm.simulate("model0", centers=20)
    >>> fit = lgmm.fit(sim.formula, sim.data, 1)
    >>> kernel = NUTS(fit.numpyro_model(), target_accept_prob=0.95)
    >>> mcmc = MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
    >>> mcmc.run(jax.random.key(0))
    >>> len(lgmm.ranks(lgmm.from_numpyro(fit, mcmc)))
    20
    """
    estimate = view_of(fit, takes_draws=False).estimate
    bound = BoundModel.of(fit, estimate)
    null_components(fit, null)
    check_seed(seed)
    statistics = {}
    thinning = 1
    if hasattr(samples, "get_samples"):
        fields = samples.get_extra_fields(group_by_chain=True)
        statistics = {name: np.asarray(fields[field]) for field, name in _STATISTICS.items() if field in fields}
        thinning = samples.thinning
        samples = samples.get_samples(group_by_chain=True)
    sites = _checked(bound, samples)
    at = estimate.integral
    parameters = bound.parameters_among(sites)
    positions = _positions(at, parameters)
    chains, draws = positions.shape[:2]
    count = 0
    if at.parameterization.traced.structure.generative:
        count = min(default_count(len(bound.data.y), chains, draws), draws)
    if "gamma" in sites:
        groups, notes = joint_groups(bound, sites, null, count, seed)
    else:
        rule, doubts = marginal_rule(estimate)
        target = build_target(at, estimate.gaussian)._replace(rows=bound.data, rule=rule)
        found = recover(at.parameterization, target, np.concatenate(positions), seed)
        groups, notes = marginal_groups(bound, parameters, found, null, count, seed)
        notes += doubts
    groups["sample_stats"] = statistics
    table = parameter_table(bound, parameters)
    if divergences := np.sum(statistics.get("diverging", 0)):
        notes.append(f"{divergences} draws diverged.")
    notes += health.mixing_cautions(table)
    warn(notes)
    record = Record(route="numpyro", log_weight_sd=np.nan, target_accept=np.nan, thinning=thinning)
    return to_draws(bound, sites, groups, table=table, null=null, notes=notes, record=record)


def _checked(bound: BoundModel, samples: object) -> Arrays:
    if not isinstance(samples, Mapping):
        raise InputError(f"samples must be a NumPyro MCMC, or a dict of arrays by site, not {type(samples).__name__}.")
    if "gamma_mean" in samples:
        raise InputError(
            "samples has the site 'gamma_mean', as the draws of this library do. Those are on your own scale already, "
            "and from_numpyro needs NumPyro's draws of fit.numpyro_model()."
        )
    shapes = {name: np.shape(value) for name, value in bound.fit.site_values.items()}
    if "gamma" not in samples and not bound.data.is_layered:
        del shapes["gamma"]
    sites = {name: np.array(samples[name], float) for name in shapes if name in samples}
    if missing := [name for name, shape in shapes.items() if name not in sites and shape != _CONSTANT.get(name)]:
        raise InputError(f"samples has no site {listing(missing)}.")
    lead = sites["means"].shape[:2]
    for name, shape in shapes.items():
        sites.setdefault(name, np.ones((*lead, *shape)))
        if sites[name].shape != (*lead, *shape) or sites["means"].ndim != 3:
            raise InputError(
                f"The site {name!r} has shape {sites[name].shape}, and needs {('chains', 'draws', *shape)}. "
                "For one chain, add its axis with x[None]."
            )
        if not np.isfinite(sites[name]).all():
            raise InputError(f"The site {name!r} has values that are not finite.")
    return sites


def _positions(at: Integral, sites: Arrays) -> np.ndarray:
    names = list(at.parameterization.layout.shapes)

    def one(values: tracing.Sites) -> tracing.Sites:
        trace = at.parameterization.trace(at.position, at.hyper, values)
        return {name: free.ravel() for name, free in tracing.unconstrained(trace, names).items()}

    free = over_draws(compiled(jax.vmap(one), runs_often=False), sites)
    if outside := [name for name, values in free.items() if np.isnan(values).any()]:
        raise InputError(f"The site {listing(outside)} has values outside its range.")
    return np.concatenate([np.nan_to_num(free[name], posinf=30, neginf=-30) for name in names], -1)
