"""The view of a fit's posterior. Its tables are the fit's, and all that has draws comes from those."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.fitting.prediction import Request
from lgmm_ppl.fitting.tables import TAILS, tables_in
from lgmm_ppl.fitting.view import View
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.model import tracing
from lgmm_ppl.model.coefficients import seen
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.scale import SEEN
from lgmm_ppl.posterior.arviz_compat import InferenceData, pooled_draws
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.posterior.predictive import replicated_draws
from lgmm_ppl.support.compilation import compiled
from lgmm_ppl.support.threads import lazy

# These are choices.
_CENTERS_AT_ONCE = 128
_PREDICTED_DRAWS = 1000
STEP = 1e-3  # of a finite difference, in sds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorView(View):
    """Of `Draws`."""

    bound: BoundModel
    idata: InferenceData
    sites: Arrays  # pooled, and on the model's scale

    has_draws = True

    @lazy
    def _of_fit(self) -> View:
        return View(**tables_in(self), model=self.model, source=self.source)

    @property
    def plugin(self) -> View:
        return self._of_fit

    @property
    def mixtures(self) -> Mixture:
        return Mixture(*(pooled_draws(self.idata, site) for site in Mixture._fields))

    @property
    def center_parts(self) -> np.ndarray:
        return np.atleast_2d(self.bound.scale.center_part(self.sites))

    @property
    def memberships(self) -> np.ndarray:
        return pooled_draws(self.idata, "membership")

    @property
    def mean_gamma(self) -> np.ndarray:
        return pooled_draws(self.idata, "gamma_mean").mean(axis=0, dtype=float)

    @property
    def gamma_draws(self) -> np.ndarray:
        return pooled_draws(self.idata, "gamma")

    def effect_intervals(self) -> np.ndarray:
        return tail_quantiles(self.gamma_draws, self.typical[:, None])

    def beyond(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        typical = self.typical[:, None]
        return self.gamma_draws < typical - margin, self.gamma_draws > typical + margin

    @property
    def values(self) -> Arrays:
        return self._posterior_means

    @lazy
    def _posterior_means(self) -> Arrays:
        likelihood = self.estimate.likelihood
        values = {name: x.mean(axis=0) for name, x in self.sites.items()}
        if likelihood.traced.structure.rescaled:  # the mean of tau * beta is not the product of their means
            [at_means], slopes = seen(likelihood.traced, likelihood.data, {n: x[None] for n, x in values.items()})
            by_draw, _ = seen(likelihood.traced, likelihood.data, self.sites)
            step, *_ = np.linalg.lstsq(slopes["beta"][0], by_draw.mean(axis=0) - at_means, rcond=None)
            values["beta"] = values["beta"] + step
        return values

    @property
    def shift(self) -> float:
        return np.asarray(self.bound.scale.shift(self.values)).item()

    def level_intervals(self) -> np.ndarray:
        """A draw's gamma goes with its own parameters. So it is moved to the gamma that gives the same overall rate
        R at the posterior means: gamma + (theta - mean theta)' (dR / dtheta) / (dR / dgamma)."""
        structure = self.estimate.likelihood.traced.structure
        level = self.typical_level
        rate = self.totals.overall_rate(level)
        step = STEP * self.estimate.gaussian.sd
        by_gamma = (self.totals.overall_rate(level + step) - rate) / step
        moves = np.zeros(len(self.gamma_draws)) + np.ravel(self.bound.scale.shift(self.sites))
        for name in structure.row_sites:
            if name in structure.layer_sites:
                continue
            deviations = (self.sites[name] - self.sites[name].mean(axis=0)).reshape(len(moves), -1)
            for entry, step in enumerate(STEP * deviations.std(axis=0)):
                moved = np.array(self.values[name])
                moved.flat[entry] += step
                change = self.totals_of("latest", values=self.values | {name: moved}).overall_rate(level) - rate
                if change and by_gamma:
                    moves += deviations[:, entry] * change / step / by_gamma
        return tail_quantiles(self.gamma_draws, -moves[:, None])

    @property
    def further_columns(self) -> list[str]:
        """Those that new rows need besides the fit's."""
        return []

    @property
    def some_draws(self) -> np.ndarray:
        """The numbers of evenly spaced draws, for work that passes over the rows with each."""
        return np.unique(replicated_draws(_PREDICTED_DRAWS, len(self.gamma_draws)))

    def predicted(self, request: Request) -> np.ndarray:
        """(draws, rows). New centres and units have their effects drawn."""
        at = self.estimate.integral
        traced = self.estimate.likelihood.traced
        seed = self.estimate.settings.seed
        kept = self.some_draws
        sites = {name: self.sites[name][kept] for name in traced.shapes(1)}
        center = request.new.center
        levels = self.bound.scale.gamma_to_model(self.gamma_draws[kept].astype(float), sites)[:, center]

        def new_center(values: tracing.Sites, number: jax.Array) -> jax.Array:
            law = at.parameterization.trace(jnp.zeros(len(at.position)), at.hyper, values)["gamma"]["fn"]
            return unwrapped(law).sample(jax.random.fold_in(jax.random.key(seed), number))

        if (center < 0).any():
            levels[:, center < 0] = compiled(jax.vmap(new_center), runs_often=False)(sites, kept)[:, None]
        if self.coding.has_unit_effect:
            levels += self._new_unit_effects(sites, np.random.default_rng(seed))[:, None]
        if traced.structure.rescaled:
            sites[SEEN], _ = seen(traced, self.bound.data, sites)
        by_draw = ({name: x[j] for name, x in sites.items()} for j in range(len(kept)))
        return np.array([self.model.predicted(request, *pair) for pair in zip(by_draw, levels, strict=True)])

    def _new_unit_effects(self, sites: Arrays, rng: np.random.Generator) -> np.ndarray:
        """One for each draw. A user's law is known only at the estimates."""
        count = len(sites["means"])
        if self.description["model"]:
            nodes, masses = self.model.unit_law
            return rng.choice(nodes, count, p=masses / masses.sum())
        return sites["unit_sd"] * rng.standard_normal(count)


def tail_quantiles(draws: np.ndarray, origin: np.ndarray | int = 0) -> np.ndarray:
    """Of draws (draws, centres) less an origin (draws, 1). A few centres at a time, to spare memory."""
    places = np.ceil(np.multiply(TAILS, len(draws))).astype(int) - 1
    parts = np.array_split(draws, -(-draws.shape[1] // _CENTERS_AT_ONCE), axis=1)
    return np.concatenate([np.sort(np.ascontiguousarray((part - origin).T))[:, places] for part in parts]).T
