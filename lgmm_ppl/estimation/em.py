"""EM on tabulated curves, for hundreds of starts at once.

The M-step is written through the traced density's gradient. For Gaussian components under the penalty alone it is
exactly the paper's closed form; for any other model it is a scoring step towards the same maximum.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.density import parabolas, tracing
from lgmm_ppl.density.mixing import Context, Coordinates, Mixture

_BATCH = 64  # starts whose densities fit in the processor's cache
NODES_PER_COMPONENT = 48


class Region(NamedTuple):
    """Where each start may go."""

    lowest: np.ndarray  # (starts, components), bounds on the means
    highest: np.ndarray
    pilots: np.ndarray  # (starts, components), of the penalty
    ties: np.ndarray  # (starts, components, components); weights become weights @ ties


def free_region(starts: int, pilots: np.ndarray) -> Region:
    shape = (starts, len(pilots))
    identity = np.broadcast_to(np.eye(len(pilots)), (*shape, len(pilots)))
    return Region(np.full(shape, -np.inf), np.full(shape, np.inf), np.broadcast_to(pilots, shape), identity)


def select(batch: Any, which: Any) -> Any:
    """Some starts of a `Mixture` or a `Region`."""
    return type(batch)(*(part[which] for part in batch))


@dataclass(frozen=True, eq=False)
class Tables:
    """All that EM needs of the data."""

    coordinates: Coordinates
    context: Context
    position: np.ndarray  # supplies the sites that EM leaves alone
    nodes: np.ndarray
    likelihoods: np.ndarray  # (centres, nodes) times the quadrature weights; each row up to a constant
    narrowest: np.ndarray  # (nodes,), the smallest sd that the nodes resolve there

    def expect(self, mixtures: Mixture, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective (starts,) up to a constant, and the expected counts (starts, components, support)."""
        packed, values, counts = np.stack([*mixtures, pilots], axis=1), [], []
        for first in range(0, len(packed), _BATCH):
            joint, prior = self._densities(packed[first : first + _BATCH])
            marginal = np.maximum(joint.sum(axis=1) @ self.likelihoods.T, 1e-290)
            values.append(np.log(marginal).sum(axis=1) + prior)
            counts.append(self.condensed(joint * ((1 / marginal) @ self.likelihoods)[:, None]))
        value = np.concatenate(values)
        return np.where(np.isfinite(value), value, -np.inf), np.concatenate(counts)

    @functools.cached_property
    def support(self) -> np.ndarray:
        """Where the M-step traces the density: three anchors for Gaussian components, and otherwise every node."""
        if not self.coordinates.traced.structure.gaussian_components:
            return self.nodes
        return np.linspace(self.nodes[0], self.nodes[-1], 3)

    def condensed(self, counts: np.ndarray) -> np.ndarray:
        """From counts (..., nodes) to those at the support that give every component the same expected log density."""
        if self.support is self.nodes:
            return counts
        return (counts.reshape(-1, len(self.nodes)) @ self._basis.T).reshape(*counts.shape[:-1], -1)

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        return parabolas.basis(self.support, self.nodes)

    def direction(self, mixtures: Mixture, pilots: np.ndarray, counts: np.ndarray) -> Mixture:
        """The M-step, as changes in log weights, means and log sds."""
        weights, _, sds = mixtures
        by_weight, by_mean, by_sd = self._gradient(np.stack([*mixtures, pilots], axis=1), counts)
        sizes = counts.sum(axis=2) + 1e-12
        centered = by_weight - (weights * by_weight).sum(axis=1, keepdims=True)
        shift = sds**2 * by_mean / sizes
        growth = (sds * by_sd - sizes * (shift / sds) ** 2) / (sizes + 2 * self.context.penalty.strength)
        return Mixture(_bounded_log1p(centered / len(self.likelihoods)), shift, _bounded_log1p(growth) / 2)

    def advance(self, mixtures: Mixture, direction: Mixture, length: np.ndarray, region: Region) -> Mixture:
        weights = mixtures.weights * np.exp(length[:, None] * direction.weights) + 1e-9
        weights = np.einsum("sc,scd->sd", weights / weights.sum(axis=1, keepdims=True), region.ties)
        means = np.clip(mixtures.means + length[:, None] * direction.means, region.lowest, region.highest)
        means = np.clip(means, self.nodes[0], self.nodes[-1])
        sds = np.clip(
            mixtures.sds * np.exp(length[:, None] * direction.sds),
            np.interp(means, self.nodes, self.narrowest),
            self.nodes[-1] - self.nodes[0],
        )
        return Mixture(weights, means, sds)

    def _densities(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one batch: weight * density (starts, components, nodes), and the log prior."""
        kernel, width = self._kernel(_densities_kernel), NODES_PER_COMPONENT * self.coordinates.components
        parts = [
            kernel(tracing.padded(packed, _BATCH), nodes, self.position, self.context)
            for nodes in _blocks(self.nodes, width)
        ]
        joint = parts[0][0] if len(parts) == 1 else np.concatenate([part[0] for part in parts], axis=2)
        return joint[: len(packed), :, : len(self.nodes)], parts[0][1][: len(packed)]

    def _gradient(self, packed: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Of the expected log density and the prior, in the weights, means and sds: (3, starts, components)."""
        kernel, components = self._kernel(_gradient_kernel), self.coordinates.components
        width, size = (NODES_PER_COMPONENT * components, _BATCH) if self.support is self.nodes else (3, 2 * _BATCH)
        whole = np.zeros((-(-len(packed) // size) * size, components, -(-len(self.support) // width) * width))
        whole[: len(packed), :, : len(self.support)] = counts
        gradient = np.zeros((len(whole), 3, components))
        for first, starts in zip(range(0, len(whole), size), _blocks(packed, size), strict=True):
            for left, nodes in zip(range(0, whole.shape[2], width), _blocks(self.support, width), strict=True):
                block = whole[first : first + size, :, left : left + width]
                gradient[first : first + size] += kernel(
                    starts, nodes, self.position, self.context, block, float(left == 0)
                )
        return gradient[: len(packed)].transpose(1, 0, 2)

    def _kernel(self, build: Callable[[Coordinates], Callable[..., Any]]) -> Callable[..., Any]:
        coordinates = self.coordinates
        return coordinates.traced.once((build.__name__, coordinates.components), lambda: build(coordinates))


def _blocks(array: np.ndarray, size: int) -> list[np.ndarray]:
    """Of one shape, so that a kernel compiles once."""
    return [tracing.padded(array[start : start + size], size) for start in range(0, len(array), size)]


def _bounded_log1p(change: np.ndarray) -> np.ndarray:
    return np.log1p(np.clip(np.nan_to_num(change), -1 + 1e-6, 1e6))


def _logs(coordinates: Coordinates, packed: jax.Array, nodes: jax.Array, position: jax.Array, context: Context) -> Any:
    context = context._replace(penalty=context.penalty._replace(pilots=packed[3]))
    trace = coordinates.trace(position, context, Mixture(*packed[:3])._asdict())
    return tracing.component_logs(trace, nodes), tracing.log_prior(trace)


def _densities_kernel(coordinates: Coordinates) -> Callable[..., Any]:
    def one(*arguments: Any) -> tuple[jax.Array, jax.Array]:
        logs, prior = _logs(coordinates, *arguments)
        # Stacked, so that the compiled loop runs along the nodes rather than the few components
        return jnp.stack([jnp.exp(jnp.maximum(row, -300)) for row in logs]), prior

    return tracing.compiled(jax.vmap(one, (0, None, None, None)))


def _gradient_kernel(coordinates: Coordinates) -> Callable[..., Any]:
    def expected(packed: jax.Array, nodes: Any, position: Any, context: Any, counts: Any, with_prior: Any) -> Any:
        logs, prior = _logs(coordinates, packed, nodes, position, context)
        return jnp.sum(counts * logs) + with_prior * prior

    return tracing.compiled(jax.vmap(lambda *at: jax.grad(expected)(*at)[:3], (0, None, None, None, 0, None)))


def run_em(
    tables: Tables, mixtures: Mixture, region: Region, steps: int, longest: float = 8.0
) -> tuple[Mixture, np.ndarray]:
    """The end points and the objective after each step (steps + 1, starts), which never falls.

    A start lengthens its steps up to `longest` times EM's while that pays, and shortens them when it does not.
    """
    length = np.ones(len(region.pilots))
    mixtures = tables.advance(mixtures, mixtures, 0 * length, region)
    value, counts = tables.expect(mixtures, region.pilots)
    history = [value]
    for _ in range(steps):
        trial = tables.advance(mixtures, tables.direction(mixtures, region.pilots, counts), length, region)
        trial_value, trial_counts = tables.expect(trial, region.pilots)
        better = trial_value >= value
        for old, new in zip((*mixtures, counts), (*trial, trial_counts), strict=True):
            old[better] = new[better]
        value = np.where(better, trial_value, value)
        length = np.where(better, np.minimum(1.6 * length, longest), np.where(length > 1, 1, length / 3))
        history.append(value)
    return mixtures, np.array(history)
