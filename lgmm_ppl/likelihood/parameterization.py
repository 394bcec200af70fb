"""The model's parameters as one unconstrained vector, and the part of the density that never touches the rows."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to

from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.mixture import Mixture, MixtureDensity
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.penalty import Penalty, penalized
from lgmm_ppl.model.priors import as_arguments, unwrapped, with_priors
from lgmm_ppl.model.traced import Layout, TracedModel
from lgmm_ppl.model.tracing import Sites, Trace
from lgmm_ppl.support.compilation import Array, Kernel, blocks, compiled

_BLOCK_NODES = 192
_BLOCK_DRAWS = 1024
_MEDIAN_DRAWS = 101


class Hyperparameters(NamedTuple):
    """Numbers that the density depends on besides the parameters. They can change without a new compilation."""

    penalty: Penalty
    data: ModelData | None = None  # only if the priors read it
    constants: Any = None  # of a subclass of Parameterization
    priors: Mapping[str, dist.Distribution] | None = None  # the plain ones

    @classmethod
    def of(cls, likelihood: Likelihood, penalty: Penalty, constants: object = None) -> "Hyperparameters":
        data = likelihood.data if likelihood.traced.structure.priors_use_data else None
        return cls(penalty, data, constants, as_arguments(likelihood.spec.priors.plain, len(penalty.pilots)))


class Parameterization:
    """The parameters as one unconstrained vector, a *position*. It begins with theta, those that the rows depend on."""

    def __init__(self, traced: TracedModel, components: int) -> None:
        self.traced = traced
        self.components = components
        self.layout = Layout(self.shapes())
        self.theta_size = traced.row_layout.size
        unrelated = set(traced.shapes(components)) - set(traced.structure.mixture_sites)
        self.mixture_index = self.layout.positions(*(name for name in self.layout.shapes if name not in unrelated))

    @classmethod
    def of(cls, traced: TracedModel, components: int) -> Self:
        """The one instance for this model and order, which keeps the compiled code."""
        return traced.once((cls.__name__, components), lambda: cls(traced, components))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self).of, (self.traced, self.components)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.traced.shapes(self.components)

    def wrap(self, model: Model, free: Sites, hyper: Hyperparameters) -> Model:
        """A subclass puts its handler around the model here."""
        return model

    def trace(self, position: Array, hyper: Hyperparameters, fixed: Sites | None = None) -> Trace:
        free = self.layout.split(position)
        model = with_priors(self.traced.function, hyper.priors or {})
        model = penalized(self.wrap(model, free, hyper), hyper.penalty)
        data = self.traced.example if hyper.data is None else hyper.data
        return tracing.run(model, data, self.components, free, {"gamma": jnp.zeros(data.n_centers), **(fixed or {})})

    def evaluate(self, position: np.ndarray, hyper: Hyperparameters, nodes: np.ndarray | None = None) -> MixtureDensity:
        """The mixture, the prior, and gamma's density at the nodes, each with two derivatives."""
        nodes = np.zeros(1) if nodes is None else nodes
        parts = [self._density_kernel(position, hyper, block) for block in blocks(nodes, _BLOCK_NODES)]
        c = self.components
        m = len(self.mixture_index)
        d = len(position)
        by_node = np.concatenate([part[0] for part in parts])[: len(nodes)]
        rest = parts[0][1]
        return MixtureDensity(
            Mixture(*rest[: 3 * c].reshape(3, c)),
            component_logs=by_node[:, :c].T,
            log_density=by_node[:, c],
            grads=by_node[:, c + 1 : c + 1 + m],
            hessians=by_node[:, c + 1 + m :].reshape(-1, m, m),
            prior=float(rest[3 * c]),
            prior_grad=rest[3 * c + 1 : 3 * c + 1 + d],
            prior_hessian=rest[3 * c + 1 + d :].reshape(d, d),
        )

    def mixture(self, position: np.ndarray, hyper: Hyperparameters) -> Mixture:
        return self.evaluate(position, hyper).mixture

    @functools.cached_property
    def _density_kernel(self) -> Kernel:
        def kernel(position: jax.Array, hyper: Hyperparameters, nodes: jax.Array) -> tuple[jax.Array, jax.Array]:
            def log_density(own: jax.Array) -> tuple[jax.Array, jax.Array]:
                logs = tracing.component_logs(self.trace(position.at[self.mixture_index].set(own), hyper), nodes)
                return jax.nn.logsumexp(logs, axis=0), logs

            def log_prior(at: jax.Array) -> tuple[jax.Array, jax.Array]:
                trace = self.trace(at, hyper)
                return tracing.log_prior(trace), jnp.stack([trace[name]["value"] for name in MIXTURE_SITES])

            density, grads, hessians, logs = _twice_differentiated(log_density, position[self.mixture_index])
            *prior, mixture = _twice_differentiated(log_prior, position)
            # Two arrays, as each further output costs as much as the arithmetic here
            by_node = jnp.concatenate([logs, density[None], grads, hessians.reshape(-1, len(nodes))]).T
            return by_node, jnp.concatenate([jnp.ravel(part) for part in (mixture, *prior)])

        return compiled(kernel, is_long=True)

    @functools.cached_property
    def decode(self) -> Callable[[np.ndarray, Hyperparameters], tuple[dict[str, np.ndarray], dict[str, np.ndarray]]]:
        """Each parameter's value, and its Jacobian (*shape, position)."""

        def values(position: jax.Array, hyper: Hyperparameters) -> tuple[Sites, Sites]:
            found = {name: site["value"] for name, site in tracing.parameter_sites(self.trace(position, hyper)).items()}
            return found, found

        return compiled(lambda *at: jax.jacfwd(values, has_aux=True)(*at)[::-1], runs_often=False)

    def encode(self, mixture: Mixture, others: Sites, hyper: Hyperparameters) -> np.ndarray:
        """The position of a mixture, with the other sites at the unconstrained values `others`."""
        return self.with_values(self.position_with(others), hyper, mixture._asdict())

    def position_with(self, others: Sites) -> np.ndarray:
        """Other sites' unconstrained values, from a fit of any order. What does not fit this order starts at 0."""
        shapes = self.layout.shapes
        fitting = {name: value for name, value in others.items() if np.shape(value) == shapes.get(name)}
        return self.layout.join({name: np.zeros(shape) for name, shape in shapes.items()} | fitting)

    def with_values(
        self, position: np.ndarray, hyper: Hyperparameters, values: Mapping[str, Array | float]
    ) -> np.ndarray:
        """With those of these sites that the model has at the given values.

        A value outside its prior's support is moved to the middle of that support.
        """
        own = {name: np.asarray(value, float) for name, value in values.items() if name in self.layout.shapes}
        free = {name: np.where(np.isfinite(v), v, 0) for name, v in self._unconstrain(position, hyper, own).items()}
        return self.layout.join(self.layout.split(position) | free)

    @functools.cached_property
    def _unconstrain(self) -> Kernel:
        def kernel(position: jax.Array, hyper: Hyperparameters, values: Sites) -> Sites:
            return tracing.unconstrained(self.trace(position, hyper, values), values)

        return compiled(kernel, runs_often=False)

    def prior_medians(self, hyper: Hyperparameters) -> np.ndarray:
        """The position with each site at the median of its prior, or at 0 if that is flat or cannot be sampled."""

        def kernel(hyper: Hyperparameters) -> Sites:
            medians = {}
            for name, site in tracing.parameter_sites(self.trace(jnp.zeros(self.layout.size), hyper)).items():
                with contextlib.suppress(NotImplementedError):
                    draws = site["fn"].sample(jax.random.key(0), (_MEDIAN_DRAWS,))
                    medians[name] = jnp.median(biject_to(site["fn"].support).inv(draws), axis=0)
            return medians

        return self.position_with(compiled(kernel, runs_often=False)(hyper))

    def kinks(self, hyper: Hyperparameters) -> np.ndarray:
        """By how much the prior's slope drops as each entry of theta passes zero, as a Laplace prior's does."""
        size = self.theta_size
        rest = np.zeros(self.layout.size - self.theta_size)
        sides = (np.concatenate([np.full(size, side), rest]) for side in (-1e-13, 1e-13))
        left, right = (self.evaluate(at, hyper).prior_grad[:size] for at in sides)
        return np.where(left - right > 1e-4, left - right, 0)

    def has_priors(self, hyper: Hyperparameters) -> bool:
        """Whether any prior, the penalty aside, is not flat."""
        unpenalized = hyper._replace(penalty=hyper.penalty._replace(strength=0.0))
        grad = self.evaluate(np.linspace(0.1, 0.7, self.layout.size), unpenalized).prior_grad
        return bool((np.abs(grad) > 1e-12).any())

    def draw_gamma(self, values: Sites, hyper: Hyperparameters, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """With the component that each came from, counted from 0."""
        parts = [self._draw(values, hyper, seed, start) for start in range(0, count, _BLOCK_DRAWS)]
        gamma, component = (np.concatenate(blocks)[:count] for blocks in zip(*parts, strict=True))
        return gamma, component

    @functools.cached_property
    def _draw(self) -> Kernel:
        def kernel(values: Sites, hyper: Hyperparameters, seed: jax.Array, start: jax.Array) -> tuple[jax.Array, ...]:
            mixture = unwrapped(self.trace(jnp.zeros(self.layout.size), hyper, values)["gamma"]["fn"])
            key = jax.random.fold_in(jax.random.key(seed), start)
            gamma, [component] = mixture.sample_with_intermediates(key, (_BLOCK_DRAWS,))
            return gamma, component

        return compiled(kernel, runs_often=False)


def _twice_differentiated(
    function: Callable[[jax.Array], tuple[jax.Array, jax.Array]], point: jax.Array
) -> tuple[jax.Array, ...]:
    """Value, gradient, Hessian and auxiliary output from one trace. Derivative axes come first."""
    axes = jnp.eye(len(point))

    def first(at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        along = jax.vmap(lambda axis: jax.jvp(function, (at,), (axis,), has_aux=True), out_axes=(None, 0, None))
        value, grads, rest = along(axes)
        return grads, (value, rest)

    along = jax.vmap(lambda axis: jax.jvp(first, (point,), (axis,), has_aux=True), out_axes=(None, 0, None))
    grads, hessians, (value, rest) = along(axes)
    return value, grads, hessians, rest
