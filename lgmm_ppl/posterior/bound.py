"""The model that is sampled, bound to its rows and its priors."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from lgmm_ppl.data.design import Design
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.default_priors import posterior_hyperparameters, proper_model
from lgmm_ppl.fitting.export import check_nothing_held
from lgmm_ppl.fitting.result import Fit
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood.parameterization import Hyperparameters
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.families import Tally
from lgmm_ppl.model.priors import in_words, unwrapped
from lgmm_ppl.model.scale import Scale
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.support.compilation import Kernel, compiled, over_draws

Arrays = dict[str, np.ndarray]  # each begins (chains, draws), unless it has been pooled


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundModel:
    """A fit's own model or, from `lgmm.sample`, any other of the same rows."""

    fit: Fit  # from `lgmm.sample`, it is the simpler fit, which gives only the starts and the labels
    estimate: Estimate | None  # under the priors of the sampling. None if the model cannot be fitted
    design: Design
    spec: ModelSpec
    hyper: Hyperparameters  # the penalty, and the priors that are not in the function
    data: ModelData
    scale: Scale
    labels: Mapping[str, tuple[str, pd.Index]] = field(default_factory=dict)  # by effect: its dimension and levels

    @classmethod
    def of(cls, fit: Fit, estimate: Estimate) -> "BoundModel":
        check_nothing_held(estimate)
        view = view_of(fit)
        return cls(
            fit=fit,
            estimate=estimate,
            design=view.design,
            spec=estimate.likelihood.spec,
            hyper=posterior_hyperparameters(estimate),
            data=estimate.likelihood.data,
            scale=view.scale,
        )

    @property
    def components(self) -> int:
        return self.fit.components

    @property
    def tally(self) -> Tally:
        return view_of(self.fit).model.tally

    @property
    def function(self) -> Model:
        """A fit's is the one that it has compiled, which takes its priors' numbers from `hyper`."""
        return self.estimate.likelihood.traced.function if self.estimate else self.spec.function()

    @property
    def model(self) -> Model:
        """With every prior proper."""
        return proper_model(self.function, self.hyper, is_penalized=bool(self.hyper.penalty.strength))

    @property
    def outline(self) -> tracing.Trace:
        return tracing.outline(self.function, self.data, self.components)

    @staticmethod
    def law_of_gamma(trace: tracing.Trace) -> Distribution | None:
        """None if a user's model computes gamma from other sites."""
        site = trace["gamma"]
        return unwrapped(site["fn"]) if site["type"] == "sample" else None

    def is_redrawn(self, site: str) -> bool:
        """Whether a replicate of the data draws this site anew."""
        dimension, _ = self.labels.get(site, ("", None))
        return site in ("gamma", "drift", "unit_effect") or site.startswith("effect(") or dimension == "center"

    def parameters_among(self, sites: Arrays) -> Arrays:
        return {name: x for name, x in sites.items() if not self.is_redrawn(name) and name not in self.labels}

    @property
    def _rows_for_priors(self) -> ModelData:
        """As few as will give them."""
        if self.estimate and self.hyper.data is None:
            return self.estimate.likelihood.traced.example
        return self.data

    def log_priors(self, sites: Arrays) -> Arrays:
        """Of each parameter's site. ArviZ scales them to show the priors' influence."""
        kernel = _log_prior_kernel(self.function, self.components)
        return over_draws(lambda block: kernel(block, self.hyper, self._rows_for_priors), sites, 1000)

    def priors_in_words(self) -> dict[str, str]:
        """By site. Where a prior's numbers depend on other sites, it says so in their place."""
        found = {}
        with jax.enable_x64(True):
            first = tracing.parameter_sites(tracing.run(self.model, self._rows_for_priors, self.components))
            moved = {name: np.full(tracing.free_shape(site), 0.3) for name, site in first.items()}
            second = tracing.run(self.model, self._rows_for_priors, self.components, moved)
            for name, site in first.items():
                if not np.size(site["value"]) or (name == "weights" and self.components == 1):
                    continue
                found[name] = in_words(site["fn"])
                if found[name] != in_words(second[name]["fn"]):
                    found[name] = f"{found[name].partition('(')[0]}, given other sites"
        for name, prior in self.spec.priors.stated:
            if name not in first:
                found[name] = f"{in_words(prior)}, in the units of the data"
        if strength := float(self.hyper.penalty.strength):
            found["variance_penalty"] = f"a further factor on sds, of strength {strength:.4g}"
        return found


@functools.lru_cache(maxsize=32)
def _log_prior_kernel(function: Model, components: int) -> Kernel:
    """The priors' numbers are arguments, so that other numbers compile nothing."""

    def one(values: tracing.Sites, hyper: Hyperparameters, rows: ModelData) -> tracing.Sites:
        trace = tracing.run(proper_model(function, hyper, is_penalized=False), rows, components, fixed=values)
        sites = {name: site for name, site in tracing.parameter_sites(trace).items() if name in values}
        return {name: tracing.log_prob(site).sum() for name, site in sites.items() if site["value"].size}

    return compiled(jax.vmap(one, (0, None, None)), runs_often=False)


def pooled(sites: Arrays) -> Arrays:
    """With the chains end to end: (draws, ...)."""
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in sites.items()}
