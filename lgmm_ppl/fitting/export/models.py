"""The fit's own model, bound to its data: joint, with gamma as a site, or marginal, with gamma integrated out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from lgmm_ppl.errors import InputError, listing, warn
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.export.priors import default_priors, with_proper_priors
from lgmm_ppl.likelihood import centers
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.marginal import ORDERS, Rule, of_rows
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import LAG, ORIGIN, Model, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.model.penalty import penalized
from lgmm_ppl.model.priors import Site, unwrapped, with_priors
from lgmm_ppl.support.compilation import compiled

_RULE_ERROR = 2e-4  # of the marginal log-likelihood at the estimate; a choice
_LEAST_TIME, _MOST_PERSISTENCE = 1e-30, 1 - 1e-6  # which single precision can still tell from 0 and from 1


def proper_model(estimate: Estimate) -> Model:
    """With the priors of `sample_posterior`, and the penalty."""
    if estimate.settings.fixed:
        raise InputError(
            f"The posterior cannot hold {listing(dict(estimate.settings.fixed))} fixed. Fit again without fixed, and "
            "give it a narrow prior."
        )
    at = estimate.integral
    model = with_priors(estimate.likelihood.traced.function, _copied(at.hyper.priors or {}))
    model = with_proper_priors(model, at.parameterization, default_priors(estimate))
    return penalized(model, _copied(at.hyper.penalty)) if at.hyper.penalty.strength else model


def joint_model(estimate: Estimate) -> Callable[[], None]:
    model, data = proper_model(estimate), _as_jax(estimate)

    def joint() -> None:
        with _WholeNumbers(), _Constants():
            model(data(), estimate.components)

    return joint


def marginal_model(estimate: Estimate) -> Callable[[], None]:
    if estimate.likelihood.has_layers:
        raise InputError("With units or periods, only the joint model can be exported. Leave out marginal=True.")
    at, traced, model, data = estimate.integral, estimate.likelihood.traced, proper_model(estimate), _as_jax(estimate)
    rule, beta = marginal_rule(estimate), at.parameterization.decode(at.position, at.hyper)[0]["beta"]
    slides = (
        centers.shifts(at)[:, : traced.terms] if traced.structure.linear else np.zeros((len(at.gamma), traced.terms))
    )

    def is_hidden(site: Site) -> bool:
        if site["type"] == "deterministic":
            return site["name"] not in traced.structure.derived_sites
        return site["name"] in ("y", "gamma", "row", "center")

    def marginal() -> None:
        rows = data()
        with handlers.block(hide_fn=is_hidden), handlers.trace() as trace, _Constants():
            handlers.substitute(model, {"gamma": jnp.zeros(rows.n_centers)})(rows, estimate.components)
        found = of_rows(traced, trace, rows, at.gamma.copy() - slides @ (trace["beta"]["value"] - beta), rule)
        with numpyro.plate("center", rows.n_centers):
            numpyro.factor("y", found.log_scales + found.log_marginals)

    return marginal


def marginal_rule(estimate: Estimate) -> Rule:
    """One finer than the coarsest rule that is accurate at the estimate, since other values may be harder."""
    at, traced = estimate.integral, estimate.likelihood.traced

    def logliks(position: jax.Array, hyper: object, rows: ModelData, starts: jax.Array, rule: Rule) -> jax.Array:
        found = of_rows(traced, at.parameterization.trace(position, hyper), rows, starts, rule)  # type: ignore[arg-type]
        return found.log_marginals + found.log_scales

    kernel = traced.once(("marginal", estimate.components), lambda: compiled(logliks, runs_often=False))
    rules = [Rule.of(order, traced.structure.gaussian_components) for order in (*ORDERS[1:], 129, 257)]
    for rule, finer in zip(rules, [*rules[1:], rules[-1]], strict=True):
        errors = kernel(at.position, at.hyper, estimate.likelihood.data, at.gamma, rule) - at.center_logliks
        if (error := max(abs(errors.sum()), np.abs(errors).max())) < _RULE_ERROR:
            return rule if error < _RULE_ERROR / 20 else finer
    warn([f"The marginal model's log-likelihood is off by about {error:.2g} at the estimate. The joint one is exact."])
    return rules[-1]


def site_values(estimate: Estimate, unit_levels: np.ndarray, lasting_levels: np.ndarray) -> dict[str, np.ndarray]:
    """An estimate at the end of its range is given just inside it, where the priors have a density."""
    at, likelihood = estimate.integral, estimate.likelihood
    values = at.parameterization.decode(at.position, at.hyper)[0] | {"gamma": at.gamma}
    if not likelihood.spec.model and not {"weights", "means", "sds"} & set(dict(likelihood.spec.priors)):
        values |= {site: values[site][np.argsort(values["means"])] for site in MIXTURE_SITES}
    if not likelihood.has_layers:
        return values
    if LAG not in likelihood.data.columns:
        return values | {"unit_effect": unit_levels}
    layers, persistence = (
        layers_of(likelihood),
        np.clip(values["persistence"], 1 - _MOST_PERSISTENCE, _MOST_PERSISTENCE),
    )
    origin, lasting = likelihood.data[ORIGIN][0], np.full((likelihood.data.layer_sizes[1], len(at.gamma)), np.nan)
    lasting[layers.lag, layers.owner], drift = lasting_levels, []
    lasting[0] = at.gamma
    for later, earlier in zip(lasting, lasting[1:], strict=False):
        expected = regressed(later, persistence, origin)
        earlier[:] = np.where(np.isnan(earlier), expected, earlier)
        drift.append(earlier - expected)
    passing = at.gamma[layers.owner] + unit_levels - lasting[layers.lag, layers.owner]
    values |= {"persistence": persistence, "drift": np.array(drift)}
    return values | ({"unit_effect": passing} if "unit_sd" in values else {})


def _as_jax(estimate: Estimate) -> Callable[[], ModelData]:
    """The data are converted when the model is called, in whatever precision JAX then has."""
    data = estimate.likelihood.data
    if estimate.likelihood.spec.tally.time_at_risk:
        data = data.replace(y=np.sign(data.y) * np.maximum(np.abs(data.y), _LEAST_TIME))
    return lambda: jax.tree.map(jnp.asarray, _copied(data))


def _copied(arrays: Any) -> Any:
    """JAX remembers the precision in which it first saw an array, and the library's own must stay double."""
    return jax.tree.map(np.array, arrays)


class _WholeNumbers(handlers.Messenger):
    """Outcomes and columns are held as floats, and NumPyro needs some of them as integers."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["is_observed"]:
            if isinstance(base := unwrapped(site["fn"]), tracing.CATEGORICAL):
                site["value"] = jnp.asarray(site["value"]).astype(int)
            elif "total_count" in vars(base):
                base.total_count = jnp.asarray(base.total_count).astype(int)


class _Constants(handlers.Messenger):
    """A site with nothing to estimate, such as the weight of the only component, would break NumPyro's guides."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"] in ("beta", "weights") and 0 in tracing.free_shape(site):
            site.update(type="deterministic", value=jnp.ones(site["fn"].shape()))
