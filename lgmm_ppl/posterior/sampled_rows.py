"""Any sampled model read forwards, by one trace over all its rows for each set of values."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from lgmm_ppl.errors import InputError
from lgmm_ppl.model import tracing
from lgmm_ppl.model.checks.contract import is_weighted
from lgmm_ppl.model.checks.probes import observes_the_outcome, outcome_reader
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.families import Tally
from lgmm_ppl.model.outcomes import moment_of, supported
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.sites import Site
from lgmm_ppl.posterior.bound import Arrays, BoundModel
from lgmm_ppl.support.compilation import Array, Kernel, compiled


def check_readable(bound: BoundModel) -> None:
    """A user's model need not say what it expects of a row."""
    if bound.spec.model is None:
        return
    site = bound.outline.get("y")
    if site is None or not site.get("is_observed") or is_weighted(site):
        raise InputError("This needs the model to observe data.y in a site named 'y', with no mask or scale.")
    if bound.tally.time_at_risk:
        raise InputError("For a survival outcome, this needs the built-in family.")
    observed, _ = outcome_reader(bound.function, bound.components)(bound.data)
    if not observes_the_outcome(observed, bound.data):
        raise InputError("This needs the model's site 'y' to observe data.y, and it observes something else.")


def row_moment(trace: tracing.Trace, y: jax.Array, tally: Tally, moment: str) -> jax.Array:
    read = tally.moment or moment_of
    with supported(moment):
        return read(unwrapped(trace["y"]["fn"]), y, moment).astype(float)


def moment_kernel(bound: BoundModel, moment: str) -> Kernel:
    """From the rows, gamma, and by node the other sites' values, to (nodes, rows)."""

    def kernel(rows: ModelData, gamma: jax.Array, nodes: tracing.Sites) -> jax.Array:
        def at_node(values: tracing.Sites) -> jax.Array:
            model = handlers.substitute(bound.function, {"gamma": gamma})
            trace = tracing.run(model, rows, bound.components, fixed=values)
            return row_moment(trace, jnp.asarray(rows.y), bound.tally, moment)

        return jax.lax.map(at_node, nodes)

    return compiled(kernel)


def effects_at_scores(bound: BoundModel, values: Arrays, scores: Arrays) -> Arrays:
    """The effects that have `scores` (nodes, levels), given the other sites' values."""

    def at_node(own_scores: tracing.Sites, values: tracing.Sites, rows: ModelData) -> tracing.Sites:
        trace = tracing.run(_at_scores(bound.function, own_scores), rows, bound.components, fixed=values)
        return {name: trace[name]["value"] for name in own_scores}

    return compiled(jax.vmap(at_node, (0, None, None)), runs_often=False)(scores, values, bound.data)


def _at_scores(model: Model, scores: tracing.Sites) -> Model:
    """Each of these Gaussian effects lies so many sds from its mean."""

    def value(site: Site) -> Array | None:
        if site["name"] not in scores:
            return None
        law = unwrapped(site["fn"])
        return law.loc + law.scale * scores[site["name"]]

    return handlers.substitute(model, substitute_fn=value)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledRows:
    """The `RowModel` of a model that was sampled. Its nodes weigh the same."""

    kernels: dict[str, Kernel]  # by moment
    whole: ModelData
    which: np.ndarray  # the rows in use
    values: Arrays  # by site: (nodes, ...)
    varies_within: bool  # whether the nodes differ by effects within centres

    @property
    def data(self) -> ModelData:
        return jax.tree.map(lambda column: column[self.which], self.whole)

    @property
    def masses(self) -> np.ndarray:
        count = len(self.values["means"])
        return np.full(count, 1 / count)

    @property
    def shared(self) -> np.ndarray | None:
        return self.whole.center[self.which] if self.varies_within else None

    def moments(self, gamma: np.ndarray, moment: str) -> np.ndarray:
        gamma = np.broadcast_to(gamma, self.whole.n_centers).astype(float)
        found = self.kernels[moment](self.whole, gamma, self.values)[:, self.which]
        if np.isnan(found).any():
            raise InputError(f"This needs the model's distribution of 'y' to have a `{moment}`.")
        return found

    def of_rows(self, which: np.ndarray, y: np.ndarray | None = None) -> Self:
        which = self.which[which]
        outcomes = self.whole.y.copy()
        if y is not None:
            outcomes[which] = y
        return dataclasses.replace(self, whole=self.whole.replace(y=outcomes), which=which)
