"""`from_numpyro`: draws that NumPyro made from a fit's exported model, brought back as `Draws`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.distributions import biject_to

from lgmm_ppl.errors import InputError, check_seed, listing, warn
from lgmm_ppl.fitting.export.models import marginal_rule
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.model import tracing
from lgmm_ppl.posterior import health
from lgmm_ppl.posterior.assembly import Arrays, Subject
from lgmm_ppl.posterior.draws import Draws
from lgmm_ppl.posterior.joint_draws import joint_groups, parameters_among
from lgmm_ppl.posterior.lfdr import Null, null_components
from lgmm_ppl.posterior.predictive import default_count
from lgmm_ppl.posterior.sampler.recovery import recover
from lgmm_ppl.posterior.sampler.target import build_target
from lgmm_ppl.posterior.sampling import marginal_groups
from lgmm_ppl.support.compilation import compiled, over_draws
from lgmm_ppl.support.threads import serial_blas

_CONSTANT = {"beta": (0,), "weights": (1,)}  # with these shapes, there is nothing to draw


@serial_blas()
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
    >>> mcmc = MCMC(NUTS(fit.numpyro_model()), num_warmup=300, num_samples=1000, progress_bar=False)
    >>> mcmc.run(jax.random.key(0))
    >>> len(lgmm.ranks(lgmm.from_numpyro(fit, mcmc)))
    20
    """
    subject, statistics = Subject.of(fit), {}
    null_components(fit, null)
    check_seed(seed)
    if hasattr(samples, "get_samples"):
        statistics = {name: np.asarray(x) for name, x in samples.get_extra_fields(True).items() if name == "diverging"}
        samples = samples.get_samples(group_by_chain=True)
    sites, at = _checked(subject, samples), subject.estimate.integral
    own, is_generative = parameters_among(subject, sites), at.parameterization.traced.structure.generative
    positions = _positions(subject, own)
    count = min(default_count(len(subject.data.y), *positions.shape[:2]), positions.shape[1]) if is_generative else 0
    if "gamma" in sites:
        groups, notes = joint_groups(subject, sites, null, count, seed)
    else:
        target = build_target(at, subject.estimate.gaussian)._replace(
            rows=subject.data, rule=marginal_rule(subject.estimate)
        )
        found = recover(at.parameterization, target, np.concatenate(positions), seed)
        groups, notes = marginal_groups(subject, at, own, found, null, count, seed)
    table, divergences = subject.table(own), np.sum(statistics.get("diverging", 0))
    notes += ([f"{divergences} draws diverged."] if divergences else []) + health.mixing_cautions(table)
    warn(notes)
    about = {"route": "numpyro", "log_weight_sd": np.nan, "target_accept": np.nan, "thinning": 1}
    return subject.draws(own, table, groups | {"sample_stats": statistics}, null, notes, **about)


def _checked(subject: Subject, samples: object) -> Arrays:
    if not isinstance(samples, Mapping):
        raise InputError(f"samples must be a NumPyro MCMC, or a dict of arrays by site, not {type(samples).__name__}.")
    shapes = {name: np.shape(value) for name, value in subject.fit.site_values.items()}
    if "gamma" not in samples and not subject.data.is_layered:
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


def _positions(subject: Subject, sites: Arrays) -> np.ndarray:
    at = subject.estimate.integral
    names = list(at.parameterization.layout.shapes)

    def one(values: tracing.Sites) -> tracing.Sites:
        trace = at.parameterization.trace(at.position, at.hyper, values)
        return {name: biject_to(trace[name]["fn"].support).inv(values[name]).ravel() for name in names}

    free = over_draws(compiled(jax.vmap(one), runs_often=False), sites)
    if outside := [name for name, values in free.items() if np.isnan(values).any()]:
        raise InputError(f"The site {listing(outside)} has values outside its range.")
    return np.concatenate([np.nan_to_num(free[name], posinf=30, neginf=-30) for name in names], -1)
