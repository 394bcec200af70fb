"""The fit's own model, bound to its data: joint, with gamma as a site, or marginal, with gamma integrated out."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.default_priors import posterior_hyperparameters, proper_model
from lgmm_ppl.fitting.view import View
from lgmm_ppl.likelihood import centers
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.likelihood.marginal import ORDERS, Rule, of_rows
from lgmm_ppl.likelihood.parameterization import Hyperparameters
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import LAG, ORIGIN, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.layers import regressed
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.sites import Recorded, Site
from lgmm_ppl.support.compilation import compiled

Tree = TypeVar("Tree")

# Errors that are allowed in the log-likelihood; both are choices
_RULE_ERROR = 2e-4
_ROUNDING_ERROR = 0.1
# Which single precision can still tell from 0 and from 1
_LEAST_TIME = 1e-30
_MOST_PERSISTENCE = 1 - 1e-6


def check_nothing_held(estimate: Estimate) -> None:
    if estimate.settings.fixed:
        raise InputError(
            f"The posterior cannot hold {listing(dict(estimate.settings.fixed))} fixed. Fit again without fixed, and "
            "give it a narrow prior."
        )


class ExportedModel:
    """A NumPyro model of no arguments. It is a class, and not a closure, so that it can be pickled."""

    def __init__(self, estimate: Estimate, is_marginal: bool) -> None:
        check_nothing_held(estimate)
        self._arguments = (estimate, is_marginal)
        self.__name__ = "marginal" if is_marginal else "joint"
        hyper = _copied(posterior_hyperparameters(estimate))
        self._model = proper_model(estimate.likelihood.traced.function, hyper, bool(hyper.penalty.strength))
        self._components = estimate.components
        self._data = estimate.likelihood.data
        if estimate.likelihood.spec.tally.time_at_risk:
            times = np.maximum(np.abs(self._data.y), _LEAST_TIME)
            self._data = self._data.replace(y=np.sign(self._data.y) * times)
        self.notes = _precision_notes(estimate)
        self._run = self._marginal(estimate) if is_marginal else self._joint

    def __reduce__(self) -> tuple[object, ...]:
        return ExportedModel, self._arguments

    def __call__(self) -> None:
        """The data are converted only now, in whatever precision JAX then has."""
        self._run(jax.tree.map(jnp.asarray, _copied(self._data)))

    def _joint(self, rows: ModelData) -> None:
        with _WholeNumbers(), _Constants():
            self._model(rows, self._components)

    def _marginal(self, estimate: Estimate) -> Callable[[ModelData], None]:
        if estimate.likelihood.has_layers:
            raise InputError("With units or periods, only the joint model can be exported. Leave out marginal=True.")
        at = estimate.integral
        traced = estimate.likelihood.traced
        rule, notes = marginal_rule(estimate)
        self.notes += notes
        values, _ = at.parameterization.decode(at.position, at.hyper)
        # Each centre's mode is sought from the fit's, moved as a change in beta would move it.
        slides = centers.shifts(at)[:, : traced.terms] * traced.structure.linear

        def is_hidden(site: Site) -> bool:
            if site["type"] == "deterministic":
                return site["name"] not in traced.structure.derived_sites
            return site["name"] in ("y", "gamma", "row", "center")

        def marginal(rows: ModelData) -> None:
            with handlers.block(hide_fn=is_hidden), Recorded() as sites, _Constants():
                handlers.substitute(self._model, {"gamma": jnp.zeros(rows.n_centers)})(rows, self._components)
            starts = at.gamma.copy() - slides @ (sites["beta"]["value"] - values["beta"])
            found = of_rows(traced, sites, rows, starts, rule)
            with numpyro.plate("center", rows.n_centers):
                numpyro.factor("y", found.log_scales + found.log_marginals)

        return marginal


def _precision_notes(estimate: Estimate) -> list[str]:
    """A count n adds terms of about n log n to the log-likelihood, and each is rounded."""
    data = estimate.likelihood.data
    spec = estimate.likelihood.spec
    are_counts = (data.y % 1 == 0).all() and (spec.model is not None or spec.builtin.kind in ("binary", "count"))
    if jax.config.read("jax_enable_x64") or not are_counts:
        return []
    counts = np.maximum(data.trials, np.abs(data.y))
    error = np.finfo(np.float32).eps * np.linalg.norm(counts * np.log1p(counts))
    if error < _ROUNDING_ERROR:
        return []
    return [
        f"With counts of up to {counts.max():,.0f}, this model needs double precision: in single precision its "
        f"log-likelihood is off by about {error:.2g}, and a sampler can freeze. Call numpyro.enable_x64() first."
    ]


def marginal_rule(estimate: Estimate) -> tuple[Rule, list[str]]:
    """One finer than the coarsest rule that is accurate at the estimate, since other values may be harder."""
    at = estimate.integral
    traced = estimate.likelihood.traced

    def logliks(
        position: jax.Array, hyper: Hyperparameters, rows: ModelData, starts: jax.Array, rule: Rule
    ) -> jax.Array:
        found = of_rows(traced, at.parameterization.trace(position, hyper), rows, starts, rule)
        return found.log_marginals + found.log_scales

    kernel = traced.once(("marginal", at.parameterization), lambda: compiled(logliks, runs_often=False))
    rules = [Rule.of(order, traced.structure.gaussian_components) for order in (*ORDERS[1:], 129, 257)]
    for rule, finer in zip(rules, [*rules[1:], rules[-1]], strict=True):
        errors = kernel(at.position, at.hyper, estimate.likelihood.data, at.gamma, rule) - at.center_logliks
        error = max(abs(errors.sum()), np.abs(errors).max())
        if error < _RULE_ERROR / 20:
            return rule, []
        if error < _RULE_ERROR:
            return finer, []
    note = f"The marginal model's log-likelihood is off by about {error:.2g} at the estimate. The joint one is exact."
    return rules[-1], [note]


def site_values(view: View) -> dict[str, np.ndarray]:
    """An estimate at the end of its range is given just inside it, where the priors have a density."""
    at = view.estimate.integral
    likelihood = view.estimate.likelihood
    values, _ = at.parameterization.decode(at.position, at.hyper)
    values["gamma"] = at.gamma
    is_exchangeable = not likelihood.spec.model and not set(MIXTURE_SITES) & set(dict(likelihood.spec.priors.by_site))
    if is_exchangeable:
        values = view.scale.sorted(values)
    if LAG in likelihood.data.columns:
        return values | _period_effects(view, values)
    if likelihood.has_layers:
        values["unit_effect"] = view.model.unit_levels
    return values


def _period_effects(view: View, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """drift_t = w_t-1 - E(w_t-1 | w_t), which is 0 in a period with no rows; and unit_effect = level_t - w_t."""
    layers = layers_of(view.estimate.likelihood)
    gamma = values["gamma"]
    persistence = np.clip(values["persistence"], 1 - _MOST_PERSISTENCE, _MOST_PERSISTENCE)
    _, periods = layers.data.layer_sizes
    lasting = np.full((periods, len(gamma)), np.nan)  # w, by lag and centre
    lasting[layers.lag, layers.owner] = view.required_source.lasting_levels
    lasting[0] = gamma
    drift = []
    for later, earlier in zip(lasting, lasting[1:], strict=False):
        expected = regressed(later, persistence, layers.data[ORIGIN][0])
        earlier[:] = np.where(np.isnan(earlier), expected, earlier)
        drift.append(earlier - expected)
    effects = {"persistence": persistence, "drift": np.array(drift)}
    if "unit_sd" in values:
        effects["unit_effect"] = gamma[layers.owner] + view.model.unit_levels - lasting[layers.lag, layers.owner]
    return effects


def _copied(arrays: Tree) -> Tree:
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
