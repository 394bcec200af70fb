"""From draws of a model's sites to `Draws`, on the user's scale and with the user's labels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.export.models import proper_model
from lgmm_ppl.fitting.export.priors import Sampled, default_priors, in_words, priors_in_words
from lgmm_ppl.fitting.inference.names import centering, entries
from lgmm_ppl.fitting.result import Fit, estimate_of, model_of
from lgmm_ppl.fitting.tables import estimates_of
from lgmm_ppl.likelihood.parameterization import Hyperparameters
from lgmm_ppl.model import tracing
from lgmm_ppl.model.coefficients import seen
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.posterior import arviz_compat
from lgmm_ppl.posterior.arviz_compat import InferenceData
from lgmm_ppl.posterior.draws import Draws, describe
from lgmm_ppl.posterior.lfdr import Null, local_fdr, null_mask
from lgmm_ppl.posterior.predictive import center_outcomes, replicated_draws
from lgmm_ppl.support.compilation import compiled, over_draws

Arrays = dict[str, np.ndarray]  # each begins (chains, draws)


@dataclass(frozen=True, eq=False)
class Subject:
    """What was sampled: the fit's own model or, from `lgmm.sample`, a richer one of the same rows."""

    fit: Fit
    estimate: Estimate  # the fit's, under any priors that were given for sampling
    model: Model
    data: ModelData
    is_richer: bool = False
    is_additive: bool = True  # the rows see X @ beta + gamma
    labels: Mapping[str, tuple[str, pd.Index]] = field(default_factory=dict)  # of the sites that are effects

    @classmethod
    def of(cls, fit: Fit) -> "Subject":
        estimate, likelihood = estimate_of(fit), estimate_of(fit).likelihood
        return cls(fit, estimate, proper_model(estimate), likelihood.data, False, likelihood.traced.structure.additive)

    @property
    def prior_data(self) -> ModelData:
        """As few rows as will give the priors."""
        needs_rows = self.is_richer or self.estimate.integral.hyper.data is not None
        return self.data if needs_rows else self.estimate.likelihood.traced.example

    @property
    def has_terms(self) -> bool:
        """Whether the site beta can be put in the user's units."""
        return self.is_additive or not self.is_richer

    def shift(self, sites: Arrays) -> np.ndarray | float:
        """The model's gamma less the user's: (chains, draws, 1)."""
        return (sites["beta"] @ centering(model_of(self.fit).coding, True))[..., None] if self.is_additive else 0.0

    def parameters(self, sites: Arrays) -> Arrays:
        """On the user's scale, with the components of every draw ordered by mean."""
        order = np.argsort(sites["means"], axis=-1)
        found = sites | {name: np.take_along_axis(sites[name], order, -1) for name in MIXTURE_SITES}
        found["means"] = found["means"] - self.shift(sites)
        coding, likelihood = model_of(self.fit).coding, self.estimate.likelihood
        if self.has_terms:
            beta = sites["beta"]
            if likelihood.traced.structure.rescaled:
                pooled = {name: np.concatenate(values) for name, values in sites.items()}
                beta = seen(likelihood.traced, likelihood.data, pooled)[0].reshape(beta.shape)
            found["beta"] = (beta / coding.column_sds)[..., : len(coding.recipe.names)]
            found |= {"alpha": coding.alpha(sites["beta"])} if coding.center_recipe else {}
        return {name: values for name, values in found.items() if values.size}

    def table(self, sites: Arrays) -> pd.DataFrame:
        """The parameters' summaries, in the order of the fit's tables."""
        fit, found = self.fit, self.parameters(sites)
        first = ["beta", *(["alpha"] if len(fit.center_coefficients) else [])]
        others = sorted(found if self.is_richer else model_of(fit).values)
        names = [name for name in dict.fromkeys([*first, *MIXTURE_SITES, *others]) if name in found]
        if not self.is_richer:
            return describe(self.container({"posterior": found}), names, estimates_of(fit))
        shapes = {name: found[name].shape[2:] for name in names if name not in first}
        own = [f"beta[{j + 1}]" for j in range(found["beta"][0, 0].size)] if "beta" in found else []
        index = list(entries(model_of(fit).coding.names if self.has_terms else own, shapes))
        return describe(self.container({"posterior": found}), names, pd.Series(np.nan, index))

    def centers(self, sites: Arrays, gammas: Arrays, membership: np.ndarray, null: Null) -> Arrays:
        """Overwrites the gammas that it is given, which can be large."""
        coding, shift = model_of(self.fit).coding, self.shift(sites)
        if coding.center_recipe:
            shift = shift - coding.alpha(sites["beta"]) @ coding.center_matrix.T
        gammas = {name: np.subtract(values, shift, out=values) for name, values in gammas.items()}
        if self.fit.components == 1:
            return gammas
        return gammas | {"membership": membership, "lfdr": local_fdr(membership, null_mask(self.fit, membership, null))}

    def container(self, groups: Mapping[str, Arrays]) -> InferenceData:
        fit = self.fit
        coords = {"term": fit.coefficients.index, "component": fit.mixture.index, "center": fit.centers.index}
        coords |= {"center_term": fit.center_coefficients.index} if len(fit.center_coefficients) else {}
        dims = {
            **({"beta": ["term"]} if self.has_terms else {}),
            **({"alpha": ["center_term"]} if len(fit.center_coefficients) else {}),
            "membership": ["center", "component"],
            **dict.fromkeys(MIXTURE_SITES, ["component"]),
            **dict.fromkeys(("gamma", "gamma_mean", "lfdr", "y"), ["center"]),
            **({"drift": ["lag", "center"]} if model_of(fit).coding.period else {}),
        }
        taken = {
            "term",
            "component",
            "chain",
            "draw",
            "sample",
            *dims,
            *(site for group in groups.values() for site in group),
        }
        for site, (name, index) in self.labels.items():
            name = (
                f"{name}_level" if name in taken or (name == "center" and not index.equals(fit.centers.index)) else name
            )
            coords[name], dims[arviz_compat.stored_name(site)] = index, [name]
        return arviz_compat.container(groups, {name: index.tolist() for name, index in coords.items()}, dims)

    def log_priors(self, sites: Arrays) -> Arrays:
        """Of each parameter's site. ArviZ scales them to show the priors' influence."""

        at, rows = self.estimate.integral, self.prior_data
        sampled = Sampled.of(at.parameterization.traced, self.fit.components)

        def of_own(values: tracing.Sites, hyper: Hyperparameters) -> tracing.Sites:
            return _log_priors(sampled.trace(jnp.zeros(sampled.layout.size), hyper, values), values)

        def of_richer(values: tracing.Sites, rows: ModelData) -> tracing.Sites:
            return _log_priors(tracing.run(self.model, rows, sampled.components, fixed=values), values)

        if self.is_richer:
            kernel, given = compiled(jax.vmap(of_richer, (0, None)), runs_often=False), cast(Any, rows)
        else:  # the priors' numbers are arguments, so that other numbers compile nothing
            kernel = sampled.traced.once(
                ("log priors", sampled.components), lambda: compiled(jax.vmap(of_own, (0, None)), False)
            )
            given = at.hyper._replace(constants=default_priors(self.estimate))
        return over_draws(lambda block: kernel(block, given), sites, 1000)

    def priors(self) -> dict[str, str]:
        found = priors_in_words(self.model, self.prior_data, self.fit.components)
        named = {name: prior for name, prior in self.estimate.likelihood.spec.stated if name not in {*found, "weights"}}
        found |= {name: f"{in_words(prior)}, in the units of the data" for name, prior in named.items()}
        if strength := float(self.estimate.integral.hyper.penalty.strength):
            found["variance_penalty"] = f"a further factor on sds, of strength {strength:.4g}"
        return found

    def draws(
        self, sites: Arrays, table: pd.DataFrame, groups: dict[str, Arrays], null: Null, notes: list[str], **about: Any
    ) -> Draws:
        """`sites` are the parameters, and the group "posterior" holds the rest."""
        groups = groups | {
            "posterior": self.parameters(sites) | groups["posterior"],
            "observed_data": {"y": center_outcomes(self.estimate.likelihood.traced, self.data, self.data.y)},
        }
        idata = self.container({name: group for name, group in groups.items() if group})
        arviz_compat.add_scalars(idata, "log_prior", self.log_priors(sites))
        if "posterior_predictive" in groups:
            count, draws = groups["posterior_predictive"]["y"].shape[1], sites["means"].shape[1]
            arviz_compat.number_draws(idata, "posterior_predictive", replicated_draws(count, draws))
        idata.posterior.attrs.update(about)
        divergences = int(np.sum(groups["sample_stats"].get("diverging", 0)))
        return Draws(
            self.fit, idata, table, null, divergences, tuple(notes), self.priors(), None if self.is_richer else sites
        )


def _log_priors(trace: tracing.Trace, values: tracing.Sites) -> tracing.Sites:
    own = tracing.parameter_sites(trace)
    return {name: tracing.log_prob(site).sum() for name, site in own.items() if name in values and site["value"].size}
