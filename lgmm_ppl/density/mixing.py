"""The part of the density that never touches the rows: gamma's mixture, the priors and the penalty."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to

from lgmm_ppl.density import parabolas, tracing
from lgmm_ppl.density.model import MIXTURE_SITES, Model, ModelData
from lgmm_ppl.density.penalty import Penalty, penalized
from lgmm_ppl.density.priors import unwrapped
from lgmm_ppl.density.traced import Layout, TracedModel

_CHUNK_NODES = 192


class Mixture(NamedTuple):
    weights: np.ndarray  # (..., components), as are the others
    means: np.ndarray
    sds: np.ndarray


class Context(NamedTuple):
    """What varies between fits without a new compilation."""

    penalty: Penalty
    data: ModelData | None = None  # only if the priors read it
    constants: Any = None  # of a subclass of Coordinates


@dataclass(frozen=True)
class Mixing:
    """At one position. Derivatives of the density are in `Coordinates.mixing`; those of the prior, in everything."""

    component_logs: np.ndarray  # (components, nodes)
    log_density: np.ndarray  # (nodes,)
    slopes: np.ndarray  # (nodes, mixing), of the log density
    curvature: parabolas.Curvature  # counts (nodes,) -> the sum with them of the density's Hessian over the density
    mixture: Mixture
    prior: float
    prior_slope: np.ndarray
    prior_bend: np.ndarray


class Coordinates:
    """The model's parameters as one unconstrained vector, a *position*, which begins with theta."""

    def __init__(self, traced: TracedModel, components: int) -> None:
        self.traced, self.components = traced, components
        self.layout = Layout(self.shapes())
        self.theta_size = traced.row_layout.size
        unrelated = set(traced.shapes(components)) - set(traced.structure.mixing_sites)
        self.mixing = self.layout.positions(*(name for name in self.layout.shapes if name not in unrelated))

    @classmethod
    def of(cls, traced: TracedModel, components: int) -> Any:
        return traced.once((cls.__name__, components), lambda: cls(traced, components))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of, (self.traced, self.components)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.traced.shapes(self.components)

    def wrap(self, model: Model, free: tracing.Arrays, constants: Any) -> Model:
        """A subclass puts its handler around the model here."""
        return model

    def trace(self, position: Any, context: Context, fixed: tracing.Arrays | None = None) -> tracing.Trace:
        free = self.layout.split(position)
        model = penalized(self.wrap(self.traced.function, free, context.constants), context.penalty)
        data = self.traced.example if context.data is None else context.data
        return tracing.run(model, data, self.components, free, {"gamma": jnp.zeros(data.n_centers), **(fixed or {})})

    def evaluate(self, position: np.ndarray, context: Context, nodes: np.ndarray) -> Mixing:
        tabulate = self._from_anchors if self.traced.structure.gaussian_components else self._node_by_node
        (component_logs, log_density, slopes, curvature), rest = tabulate(position, context, nodes)
        c, d = self.components, len(position)
        mixture, prior, prior_slope, prior_bend = _unpacked(rest, (3, c), (), (d,), (d, d))
        return Mixing(
            component_logs, log_density, slopes, curvature, Mixture(*mixture), float(prior), prior_slope, prior_bend
        )

    def mixture(self, position: np.ndarray, context: Context) -> Mixture:
        return self.evaluate(position, context, np.zeros(1)).mixture

    def _from_anchors(self, position: np.ndarray, context: Context, nodes: np.ndarray) -> tuple[Any, np.ndarray]:
        packed, rest = self._anchors_kernel(position, context)
        shape, m = (self.components, 3), len(self.mixing)
        return parabolas.mixture_at(nodes, *_unpacked(packed, shape, shape, (*shape, m), (*shape, m, m))), rest

    def _node_by_node(self, position: np.ndarray, context: Context, nodes: np.ndarray) -> tuple[Any, np.ndarray]:
        chunks = [nodes[start : start + _CHUNK_NODES] for start in range(0, len(nodes), _CHUNK_NODES)]
        parts = [self._nodes_kernel(position, context, tracing.padded(chunk, _CHUNK_NODES)) for chunk in chunks]
        c, m = self.components, len(self.mixing)
        by_node = np.concatenate([part[0] for part in parts])[: len(nodes)]
        logs, density, slopes, bends = np.split(by_node, [c, c + 1, c + 1 + m], axis=1)

        def curvature(counts: np.ndarray) -> np.ndarray:
            return (counts @ bends).reshape(m, m) + (slopes.T * counts) @ slopes

        return (logs.T, density[:, 0], slopes, curvature), parts[0][1]

    # Each kernel returns two packed arrays: a further output costs as much as the arithmetic here.
    @functools.cached_property
    def _anchors_kernel(self) -> Callable[..., Any]:
        def kernel(position: jax.Array, context: Context) -> tuple[jax.Array, jax.Array]:
            mixture, rest = self._mixture_and_prior(position, context)
            anchors = mixture.means[:, None] + mixture.sds[:, None] * np.array([-1, 0, 1])

            def own_logs(mixing: jax.Array) -> tuple[jax.Array, Any]:
                logs = tracing.component_logs(
                    self.trace(position.at[self.mixing].set(mixing), context), anchors.ravel()
                )
                return jnp.stack([logs[c, 3 * c : 3 * c + 3] for c in range(self.components)]), ()

            logs, slopes, bends, _ = _twice_differentiated(own_logs, position[self.mixing])
            return _packed(anchors, logs, slopes.transpose(1, 2, 0), bends.transpose(2, 3, 0, 1)), rest

        return tracing.compiled(kernel)

    @functools.cached_property
    def _nodes_kernel(self) -> Callable[..., Any]:
        def kernel(position: jax.Array, context: Context, nodes: jax.Array) -> tuple[jax.Array, jax.Array]:
            def log_density(mixing: jax.Array) -> tuple[jax.Array, jax.Array]:
                logs = tracing.component_logs(self.trace(position.at[self.mixing].set(mixing), context), nodes)
                return jax.nn.logsumexp(logs, axis=0), logs

            density, slopes, bends, logs = _twice_differentiated(log_density, position[self.mixing])
            by_node = jnp.concatenate([logs, density[None], slopes, bends.reshape(-1, len(nodes))]).T
            return by_node, self._mixture_and_prior(position, context)[1]

        return tracing.compiled(kernel)

    def _mixture_and_prior(self, position: jax.Array, context: Context) -> tuple[Mixture, jax.Array]:
        """The mixture, and packed: the mixture, the log prior and its two derivatives."""

        def log_prior(at: jax.Array) -> tuple[jax.Array, Mixture]:
            trace = self.trace(at, context)
            return tracing.log_prior(trace), Mixture(*(trace[name]["value"] for name in MIXTURE_SITES))

        *prior, mixture = _twice_differentiated(log_prior, position)
        return mixture, _packed(*mixture, *prior)

    @functools.cached_property
    def decode(self) -> Callable[[np.ndarray, Context], tuple[dict[str, np.ndarray], dict[str, np.ndarray]]]:
        """Each parameter's value, and its Jacobian (*shape, position)."""

        def values(position: jax.Array, context: Context) -> tuple[dict[str, Any], dict[str, Any]]:
            found = {
                name: site["value"] for name, site in tracing.parameter_sites(self.trace(position, context)).items()
            }
            return found, found

        return tracing.compiled(lambda *at: jax.jacfwd(values, has_aux=True)(*at)[::-1], runs_often=False)

    def encode(self, mixture: Mixture, others: tracing.Arrays, context: Context) -> np.ndarray:
        """The position of a mixture, with the other sites at the unconstrained values `others`.

        A value outside its prior's support is moved to the middle of that support.
        """
        position = self.layout.join(others)
        free = self._unconstrain(position, context, mixture)
        return self.layout.join({**others, **{name: np.where(np.isfinite(v), v, 0) for name, v in free.items()}})

    @functools.cached_property
    def _unconstrain(self) -> Callable[..., Any]:
        def kernel(position: jax.Array, context: Context, mixture: Mixture) -> dict[str, jax.Array]:
            trace = self.trace(position, context, mixture._asdict())
            return {name: biject_to(trace[name]["fn"].support).inv(trace[name]["value"]) for name in MIXTURE_SITES}

        return tracing.compiled(kernel, runs_often=False)

    def kinks(self, context: Context) -> np.ndarray:
        """By how much the prior's slope drops as each entry of theta passes zero, as a Laplace prior's does."""
        size, rest = self.theta_size, np.zeros(self.layout.size - self.theta_size)
        sides = (np.concatenate([np.full(size, side), rest]) for side in (-1e-13, 1e-13))
        left, right = (self.evaluate(at, context, np.zeros(1)).prior_slope[:size] for at in sides)
        return np.where(left - right > 1e-4, left - right, 0)

    def has_priors(self, context: Context) -> bool:
        """Whether any prior, the penalty aside, is not flat."""
        unpenalized = context._replace(penalty=context.penalty._replace(strength=0.0))
        slope = self.evaluate(np.linspace(0.1, 0.7, self.layout.size), unpenalized, np.zeros(1)).prior_slope
        return bool((np.abs(slope) > 1e-12).any())

    def draw_gamma(self, values: tracing.Arrays, context: Context, count: int, seed: int) -> np.ndarray:
        return np.concatenate([self._draw(values, context, seed, start) for start in range(0, count, 1024)])[:count]

    @functools.cached_property
    def _draw(self) -> Callable[..., Any]:
        def kernel(values: tracing.Arrays, context: Context, seed: jax.Array, start: jax.Array) -> jax.Array:
            mixture = unwrapped(self.trace(jnp.zeros(self.layout.size), context, values)["gamma"]["fn"])
            return mixture.sample(jax.random.fold_in(jax.random.key(seed), start), (1024,))

        return tracing.compiled(kernel, runs_often=False)


def _packed(*parts: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _unpacked(packed: np.ndarray, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [packed[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], shapes, strict=False)]


def _twice_differentiated(function: Callable[[jax.Array], tuple[jax.Array, Any]], point: jax.Array) -> tuple[Any, ...]:
    """Value, gradient, Hessian and auxiliary output from one trace. Derivative axes come first."""
    axes = jnp.eye(len(point))

    def first(at: jax.Array) -> tuple[jax.Array, Any]:
        along = jax.vmap(lambda axis: jax.jvp(function, (at,), (axis,), has_aux=True), out_axes=(None, 0, None))
        value, slopes, rest = along(axes)
        return slopes, (value, rest)

    along = jax.vmap(lambda axis: jax.jvp(first, (point,), (axis,), has_aux=True), out_axes=(None, 0, None))
    slopes, bends, (value, rest) = along(axes)
    return value, slopes, bends, rest
