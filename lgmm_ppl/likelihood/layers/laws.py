"""The laws of a unit's effect and of a period's drift, traced from the model."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, biject_to
from scipy.special import roots_hermitenorm, softmax

from lgmm_ppl.likelihood.rows import along_axes
from lgmm_ppl.model import tracing
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import Array, Kernel, blocks, compiled

_BLOCK = 4096
_NEGLIGIBLE = 20.0  # below the peak, in log density; a choice that keeps the mass beyond it under 1e-7
_MANY_NODES = 60  # from which even steps replace a Gauss-Hermite rule; a choice
_EVEN_REACH = 9.0  # of those steps, which are then spread out to 30 scales; a choice
_TAIL_SCALES = 3.0  # past this many scales, the nodes spread out for a law that is not Gaussian; a choice


@dataclass(frozen=True, eq=False)
class Law:
    """The distribution of the site `unit_effect` or `drift`, at one theta."""

    traced: TracedModel
    site: str
    theta: np.ndarray

    @functools.cached_property
    def index(self) -> np.ndarray:
        """The entries of theta that it depends on, counted from the end, so that they serve a unit's own too."""
        parameters = dict(self.traced.structure.law_sites)[self.site]
        return self.traced.row_layout.positions(*parameters) - self.traced.row_layout.size

    @functools.cached_property
    def scale(self) -> float:
        """The sd of a Gaussian with the same density at 0."""
        log_density = self._traced_logs(np.zeros(1))[0, 0]
        return float(np.exp(-log_density) / np.sqrt(2 * np.pi))

    @functools.cached_property
    def reach(self) -> float:
        """How far from 0 the density is not negligible."""
        distances = self.scale * np.append(0, np.geomspace(2, 2000, 80))
        [both_sides] = self.logs(np.array([-distances, distances]))
        logs = both_sides.max(axis=0)
        return float(distances[logs > logs[0] - _NEGLIGIBLE][-1])

    def logs(self, effects: np.ndarray, order: int = 0) -> np.ndarray:
        """Stacked first: the log density, then its gradient if `order` is 1, and its Hessian too if it is 2."""
        count = sum(len(self.index) ** k for k in range(order + 1))
        if not self.is_gaussian:
            return self._traced_logs(effects.ravel())[:count].reshape(-1, *effects.shape)
        constant, linear, square = self._parabolas[:, :count].reshape(3, count, *[1] * effects.ndim)
        return constant + effects * (linear + effects * square)

    @property
    def is_gaussian(self) -> bool:
        return self.site == "drift" or self.traced.structure.gaussian_units

    @functools.cached_property
    def _parabolas(self) -> np.ndarray:
        """A Gaussian's log density and its derivatives are parabolas, so three traced points give them everywhere."""
        low, middle, high = self._traced_logs(self.scale * np.array([-1.0, 0, 1])).T
        linear = (high - low) / 2 / self.scale
        square = ((high + low) / 2 - middle) / self.scale**2
        return np.array([middle, linear, square])

    def _traced_logs(self, effects: np.ndarray) -> np.ndarray:
        kernel = self.traced.once(("law", self.site), self._kernel)
        parts = [kernel(self.theta, block) for block in blocks(effects, _BLOCK)]
        return np.hstack(parts)[:, : len(effects)]

    def standard_rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and log weights for integrating something like a standard normal density over the line."""
        return _standard_rule(count, self.is_gaussian)

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and masses for averaging over the law itself."""
        nodes, log_weights = self.standard_rule(count)
        effects = self.scale * nodes
        [log_density] = self.logs(effects)
        return effects, softmax(log_weights + log_density)

    def _kernel(self) -> Kernel:
        traced = self.traced
        site = self.site
        index = self.index

        def kernel(theta: jax.Array, effects: jax.Array) -> jax.Array:
            def log_density(own: jax.Array) -> jax.Array:
                trace = trace_at(traced, theta.at[index].set(own))
                law: Distribution = unwrapped(trace[site]["fn"])
                return law.log_prob(effects)

            (logs, grads), (_, hessians) = along_axes(along_axes(log_density))(theta[index])
            return jnp.concatenate([logs[None], grads, hessians.reshape(-1, _BLOCK)])

        return compiled(kernel)


@functools.cache
def _standard_rule(count: int, is_gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
    if is_gaussian and count >= _MANY_NODES:  # a sharp edge beside a long tail, for which even steps do better
        steps, step = np.linspace(-_EVEN_REACH, _EVEN_REACH, count, retstep=True)
        return _TAIL_SCALES * np.sinh(steps / _TAIL_SCALES), np.log(step * np.cosh(steps / _TAIL_SCALES))
    nodes, weights = roots_hermitenorm(count)
    log_weights = np.log(weights) + nodes**2 / 2
    if is_gaussian:
        return nodes, log_weights
    return _TAIL_SCALES * np.sinh(nodes / _TAIL_SCALES), log_weights + np.log(np.cosh(nodes / _TAIL_SCALES))


def persistence_at(traced: TracedModel, theta: np.ndarray) -> np.ndarray:
    """The persistence, and its first two derivatives in its own entry of theta."""

    def kernel(theta: jax.Array) -> jax.Array:
        value = biject_to(trace_at(traced, theta)["persistence"]["fn"].support)
        free = traced.row_layout.split(theta)["persistence"]
        return jnp.stack([value(free), jax.grad(value)(free), jax.grad(jax.grad(value))(free)])

    return traced.once("persistence", lambda: compiled(kernel, runs_often=False))(theta)


def trace_at(traced: TracedModel, theta: Array) -> tracing.Trace:
    """The model on its small example, which is enough to read its laws."""
    return tracing.run(traced.function, traced.example, 1, traced.row_layout.split(theta))
