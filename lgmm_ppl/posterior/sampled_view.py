"""The view of a model that could only be sampled. Its tables hold posterior means and sds.

What is expected of a centre leaves out all that is its own: gamma is the typical one, and its slopes and the effects
within it are averaged over their laws. Effects that cross centres are case mix, and stay as they were estimated.
"""

import contextlib
import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from scipy.special import ndtri

from lgmm_ppl.data.new_rows import code_new_groupings, grouping_columns
from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.estimate import Estimate
from lgmm_ppl.fitting.description import describe
from lgmm_ppl.fitting.prediction import Request
from lgmm_ppl.fitting.tables import Estimates
from lgmm_ppl.fitting.totals import RowModel
from lgmm_ppl.fitting.view import Null, View, view_of
from lgmm_ppl.likelihood.tails import Tails, tabulated
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import LEVEL, SLOPE, ModelData
from lgmm_ppl.model.families import Tally
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.scale import Scale
from lgmm_ppl.model.sites import Site
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.posterior.arviz_compat import InferenceData, pooled_draws
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.posterior.predictive import replicated_draws
from lgmm_ppl.posterior.sampled_rows import SampledRows, check_readable, effects_at_scores, moment_kernel, row_moment
from lgmm_ppl.posterior.view import STEP, PosteriorView, tail_quantiles
from lgmm_ppl.support.compilation import Array, Kernel, blocks, compiled
from lgmm_ppl.support.threads import Later, lazy

_NODES = 128  # over which effects within centres, or a user's sites, are averaged; a choice
_NO_ESTIMATE = (
    "This needs a point estimate, and is not available for draws from lgmm.sample. They give lFDR, the margin rule, "
    "ratios, ranks and predictions."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledView(PosteriorView):
    """Of `Draws` from `lgmm.sample`. Its sites include the effects."""

    has_estimate = False

    @property
    def estimate(self) -> Estimate:
        raise InputError(_NO_ESTIMATE)

    @property
    def plugin(self) -> View:
        raise InputError(_NO_ESTIMATE)

    @property
    def scale(self) -> Scale:  # type: ignore[override]
        return self.bound.scale

    @lazy
    def tails(self) -> Tails:
        law = self.bound.law_of_gamma(self.bound.outline)
        if isinstance(law, dist.MixtureSameFamily):
            law = unwrapped(law.component_distribution)
        if law is None or isinstance(law, dist.Normal):
            return Tails()
        tails, _ = tabulated(self.component_logs, "gamma", [])
        return tails

    def component_logs(self, z: np.ndarray) -> np.ndarray:
        """Of the heaviest component, at the posterior means. It is Gaussian if the model states no law for gamma."""
        bound = self.bound
        heaviest = self.values["weights"].argmax()
        weight, mean, sd = (self.values[site][heaviest] for site in MIXTURE_SITES)

        def log_density(z: jax.Array, values: tracing.Sites, rows: ModelData) -> jax.Array:
            law = bound.law_of_gamma(tracing.run(bound.function, rows, bound.components, fixed=values))
            gamma = mean + sd * z
            if isinstance(law, dist.MixtureSameFamily):
                return law.component_log_probs(gamma)[..., heaviest].mean() - jnp.log(weight)
            return (law or dist.Normal(mean, sd)).log_prob(gamma).mean()

        kernel = compiled(jax.vmap(log_density, (0, None, None)), runs_often=False)
        return kernel(z, self.values, bound.data) + np.log(sd)

    @property
    def reliability(self) -> np.ndarray:
        """1 - reliability is the share of gamma's variance that the data leave."""
        left = (self.gamma_draws - self.typical[:, None]).var(axis=0)
        return np.clip(1 - left / (left.mean() + self.mean_gamma.var()), 0, 1)

    @property
    def values(self) -> Arrays:
        return self.model.values

    @property
    def spread(self) -> float:
        """The posterior mean of the mixture's sd."""
        weights, means, sds = self.mixtures
        middle = (weights * means).sum(axis=1, keepdims=True)
        return float(np.sqrt((weights * (sds**2 + (means - middle) ** 2)).sum(axis=1)).mean())

    @lazy
    def is_compared(self) -> np.ndarray:
        rows = self.design.rows
        is_latest = np.ones(len(rows.y), bool) if rows.lag is None else rows.lag == 0
        has_trials = np.bincount(rows.center, rows.trials * is_latest) > 0
        return has_trials & view_of(self.bound.fit).is_compared

    # Expected outcomes

    @lazy
    def _kernels(self) -> dict[str, Kernel]:
        return _Kernels(self.bound)

    def _rows_at(self, values: Arrays, varies_within: bool = False) -> SampledRows:
        data = self.bound.data
        which = np.arange(len(data.y))
        return SampledRows(kernels=self._kernels, whole=data, which=which, values=values, varies_within=varies_within)

    def _rows_at_draws(self, numbers: np.ndarray) -> SampledRows:
        return self._rows_at({name: x[numbers] for name, x in self.sites.items() if name != "gamma"})

    def row_model(self, values: Arrays, has_unit_effects: bool, by_units: bool) -> RowModel:
        if by_units:
            raise InputError(_NO_ESTIMATE)
        if self.bound.spec.model is not None:  # its sites' means need not belong together, as in sd * z
            return self._rows_at_draws(replicated_draws(_NODES, len(self.gamma_draws)))
        within = self._within_a_typical_center
        count = _NODES if within else 1
        same = {name: np.broadcast_to(x, (count, *x.shape)) for name, x in values.items() if name != "gamma"}
        return self._rows_at(same | within, varies_within=bool(within))

    @lazy
    def _within_a_typical_center(self) -> Arrays:
        """By effect: (nodes, levels). In this Latin hypercube, each takes evenly spaced quantiles in its own order."""
        rng = np.random.default_rng(0)
        quantiles = ndtri((np.arange(_NODES) + 0.5) / _NODES)
        quantiles /= quantiles.std()
        scores = {}
        for name in self._effects_within_centers():
            scores[name] = rng.permuted(np.tile(quantiles[:, None], len(self.values[name])), axis=0)
        typical = np.full(len(self.centers), self.typical_level - self.center_parts.mean())
        return effects_at_scores(self.bound, self.values | {"gamma": typical}, scores) if scores else {}

    def _effects_within_centers(self) -> list[str]:
        """Those of the groupings each of whose levels lies in one centre."""
        data = self.bound.data
        found = ["unit_effect"] if "unit_effect" in self.sites else []
        for grouping in data.groupings:
            codes, count = data.factor_codes(grouping.name)
            if len(np.unique(codes.astype(int) * data.n_centers + data.center)) == count:
                found += [f"effect({term} | {grouping.name})" for term in grouping.terms]
        return [name for name in found if name in self.sites]

    def level_intervals(self) -> np.ndarray:
        """A draw's gamma goes with its other sites. So it is moved by what those add to the overall total T at the
        typical level: (T - mean T) / (dT / dgamma)."""
        kept = self.some_draws
        typical = self.typical_level - self.center_parts.mean(axis=0)
        step = STEP * self.spread
        used = self.totals.rows.which  # type: ignore[attr-defined]

        def overall(gamma: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            parts = [self._rows_at_draws(block).moments(gamma, "mean") for block in blocks(numbers, _NODES)]
            return np.concatenate([part[:, used].sum(axis=1) for part in parts])[: len(numbers)]

        totals = overall(typical, kept)
        by_gamma = (overall(typical + step, kept[:_NODES]) - totals[:_NODES]).mean() / step
        moves = (totals - totals.mean()) / by_gamma if by_gamma else 0 * totals
        levels = self.sites["gamma"][kept] + self.center_parts.mean(axis=0)
        return tail_quantiles(levels, -moves[:, None])

    def falls_as_gamma_rises(self) -> bool:
        """Only a user's model or link can make the mean do that."""
        if self.bound.spec.model is None and not callable(self.bound.spec.link):
            return False
        with contextlib.suppress(InputError):  # the model need not have a mean
            low, high = (self.totals.overall_rate(self.typical_level + side * self.spread) for side in (-1, 1))
            return high < low
        return False

    # Prediction

    @property
    def further_columns(self) -> list[str]:
        return grouping_columns(self.design)

    def predicted(self, request: Request) -> np.ndarray:
        bound = self.bound
        check_readable(bound)
        function = bound.function
        tally = bound.tally
        if bound.spec.model is not None:
            if request.scale == "link":
                raise InputError("A model of your own that was sampled has no known link. Use scale='response'.")
            self._check_rows_are_independent()
        elif request.scale == "link":  # the linear predictor is the mean of the same model with no link
            function = ModelSpec("gaussian", "identity", bound.spec.component_df).bare_function()
            tally = Tally()
        rows = self._new_data(request)
        kept = self.some_draws
        known = {name: x[kept] for name, x in self.sites.items() if name not in ("unit_effect", "drift")}

        def one(draw: tuple[tracing.Sites, jax.Array]) -> jax.Array:
            values, number = draw
            key = jax.random.fold_in(jax.random.key(self.description["seed"]), number)
            model = handlers.substitute(function, substitute_fn=_WithNewLevel(values, key))
            trace = tracing.run(model, jax.tree.map(jnp.asarray, rows), self.components, key=key)
            return row_moment(trace, jnp.asarray(rows.y), tally, "mean")

        means = compiled(lambda draws: jax.lax.map(one, draws), runs_often=False)((known, kept))
        if np.isnan(means).any():
            raise InputError("This needs the model's distribution of 'y' to have a `mean`.")
        return np.exp(-means) if request.scale == "survival" else means

    def _new_data(self, request: Request) -> ModelData:
        """Where the rows have new levels of a grouping, it gets one more level, which stands for them all."""

        def with_new(places: np.ndarray, count: int) -> tuple[np.ndarray, int]:
            return np.where(places < 0, count, places).astype(np.int32), count + int((places < 0).any())

        places, slopes = code_new_groupings(self.design, request.new.table)
        columns = dict(request.data.columns) | {SLOPE + term: x for term, x in slopes.items()}
        groupings = []
        for grouping in self.bound.data.groupings:
            columns[LEVEL + grouping.name], size = with_new(places[grouping.name], grouping.size)
            groupings.append(grouping._replace(size=size))
        center, count = with_new(request.new.center, len(self.centers))
        return request.data.replace(center=center, n_centers=count, columns=columns, groupings=tuple(groupings))

    def _check_rows_are_independent(self) -> None:
        rows = self._rows_at_draws(np.zeros(1, int))
        half = rows.which[: (len(rows.which) + 1) // 2]
        alone = dataclasses.replace(rows, whole=rows.of_rows(half).data, which=half)
        gamma = self.sites["gamma"][0]
        with contextlib.suppress(TypeError, ValueError):  # as when a site has one value for each row
            if np.allclose(alone.moments(gamma, "mean"), rows.moments(gamma, "mean")[:, half]):
                return
        raise InputError("In this model a row's mean depends on which other rows there are, so it cannot predict.")


class _Kernels(dict[str, Kernel]):
    """By moment. Each is made when it is first needed, so a model without a mean still has its observed totals."""

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound

    def __missing__(self, moment: str) -> Kernel:
        check_readable(self.bound)
        self[moment] = moment_kernel(self.bound, moment)
        return self[moment]


@dataclass
class _WithNewLevel:
    """Gives each site its value in one draw. An effect that has gained a level draws that one from its law."""

    values: tracing.Sites
    key: jax.Array

    def __call__(self, site: Site) -> Array | None:
        value = self.values.get(site["name"])
        if site["type"] != "sample" or value is None:
            return None
        if site["fn"].shape() == value.shape:
            return value
        if not site["cond_indep_stack"] or value.ndim != 1:
            raise InputError(
                f"The rows have a new level, and the site {site['name']!r} is in no plate to draw it from."
            )
        self.key, own = jax.random.split(jax.random.fold_in(self.key, len(value)))
        return site["fn"].sample(own).at[: len(value)].set(value)


def sampled_view(
    bound: BoundModel, idata: InferenceData, sites: Arrays, table: pd.DataFrame, null: Null
) -> SampledView:
    """`table` holds the parameters' summaries."""
    simpler = view_of(bound.fit)
    coding = bound.design.coding
    table = table.rename(columns={"mean": "estimate", "sd": "se"})[["estimate", "se", "lower", "upper"]]
    mixture = pd.DataFrame(index=simpler.mixture.index)
    of_mixture = []
    for column, suffix in (("estimate", ""), ("se", "_se")):
        for part in ("weight", "mean", "sd"):
            names = [f"{part}[{c}]" for c in mixture.index]
            mixture[part + suffix] = table.loc[names, column].to_numpy()
            of_mixture += names
    terms = table.loc[list(bound.scale.terms)].rename_axis("term")

    gamma = pooled_draws(idata, "gamma")
    lower, upper = tail_quantiles(gamma)
    centers = simpler.centers[["size"]].assign(gamma=gamma.mean(axis=0), gamma_sd=gamma.std(axis=0))
    centers = centers.assign(lower=lower, upper=upper, p_1=1.0)
    if bound.components > 1:
        memberships = pooled_draws(idata, "membership").mean(axis=0, dtype=float)
        centers = centers.assign(**{f"p_{c}": memberships[:, c - 1] for c in mixture.index})

    values = {name: x.mean(axis=0) for name, x in bound.scale.sorted(sites).items()}
    description = describe(bound.spec, simpler.estimate.settings, coding)
    if bound.tally.time_at_risk:
        description["family"] = "survival"
    model = dataclasses.replace(
        simpler.model,
        description=description,
        coding=coding,
        spec=bound.spec,
        values=values,
        shift=np.asarray(bound.scale.shift(values)).item(),
    )
    estimates = Estimates(
        coefficients=terms.iloc[: len(coding.recipe.names)],
        center_coefficients=terms.iloc[len(coding.recipe.names) :],
        mixture=mixture,
        parameters=table.drop([*terms.index, *of_mixture]).rename_axis("parameter"),
    )
    view = SampledView(
        _estimates=Later.known(estimates),
        centers=centers,
        units=simpler.units.iloc[:0],
        model=model,
        source=dataclasses.replace(simpler.required_source, design=bound.design),
        null=null,
        bound=bound,
        idata=idata,
        sites=sites,
    )
    return dataclasses.replace(view, model=dataclasses.replace(model, mean_falls=view.falls_as_gamma_rises()))
