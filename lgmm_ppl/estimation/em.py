"""EM on tabulated curves, for hundreds of starts at once.

The M-step is written through the traced density's gradient. For Gaussian components under the penalty alone it is
exactly the paper's closed form; for any other model it is a scoring step towards the same maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.density import tracing
from lgmm_ppl.density.mixing import Context, Coordinates, Mixture

_BATCH = 32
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
        """The objective (starts,) up to a constant, and the expected counts (starts, components, nodes)."""
        joint, prior = self._traced("densities", mixtures, pilots, None)
        marginal = np.maximum(joint.sum(axis=1) @ self.likelihoods.T, 1e-290)
        value = np.log(marginal).sum(axis=1) + prior
        return np.where(np.isfinite(value), value, -np.inf), joint * ((1 / marginal) @ self.likelihoods)[:, None]

    def direction(self, mixtures: Mixture, pilots: np.ndarray, counts: np.ndarray) -> Mixture:
        """The M-step, as changes in log weights, means and log sds."""
        weights, _, sds = mixtures
        by_weight, by_mean, by_sd = self._traced("gradient", mixtures, pilots, counts)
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

    def _traced(self, name: str, mixtures: Mixture, pilots: np.ndarray, counts: np.ndarray | None) -> Any:
        """Run a kernel in blocks of one shape."""
        coordinates, count = self.coordinates, len(pilots)
        kernel = coordinates.traced.once((name, coordinates.components), lambda: _KERNELS[name](coordinates))
        width = NODES_PER_COMPONENT * coordinates.components
        packed = np.stack([*mixtures, pilots], axis=1)
        joint = np.empty((count, coordinates.components, len(self.nodes)))
        prior, gradient = np.empty(count), np.zeros((count, 3, coordinates.components))
        for first in range(0, count, _BATCH):
            starts, size = slice(first, first + _BATCH), min(_BATCH, count - first)
            for left in range(0, len(self.nodes), width):
                at, used = slice(left, left + width), min(width, len(self.nodes) - left)
                shared = (
                    tracing.padded(packed[starts], _BATCH),
                    tracing.padded(self.nodes[at], width),
                    self.position,
                    self.context,
                )
                if counts is None:
                    block, priors = kernel(*shared)
                    joint[starts, :, at], prior[starts] = block[:size, :, :used], priors[:size]
                else:
                    block = np.zeros((_BATCH, coordinates.components, width))
                    block[:size, :, :used] = counts[starts, :, at]
                    gradient[starts] += kernel(*shared, block, float(left == 0))[:size]
        return (joint, prior) if counts is None else gradient.transpose(1, 0, 2)


def _bounded_log1p(change: np.ndarray) -> np.ndarray:
    return np.log1p(np.clip(np.nan_to_num(change), -1 + 1e-6, 1e6))


def _logs(coordinates: Coordinates, packed: jax.Array, nodes: jax.Array, position: jax.Array, context: Context) -> Any:
    context = context._replace(penalty=context.penalty._replace(pilots=packed[3]))
    trace = coordinates.trace(position, context, Mixture(*packed[:3])._asdict())
    return tracing.component_logs(trace, nodes), tracing.log_prior(trace)


def _densities_kernel(coordinates: Coordinates) -> Callable[..., Any]:
    def one(*arguments: Any) -> tuple[jax.Array, jax.Array]:
        logs, prior = _logs(coordinates, *arguments)
        return jnp.exp(jnp.maximum(logs, -300)), prior

    return tracing.compiled(jax.vmap(one, (0, None, None, None)))


def _gradient_kernel(coordinates: Coordinates) -> Callable[..., Any]:
    def expected(packed: jax.Array, nodes: Any, position: Any, context: Any, counts: Any, with_prior: Any) -> Any:
        logs, prior = _logs(coordinates, packed, nodes, position, context)
        return jnp.sum(counts * logs) + with_prior * prior

    return tracing.compiled(jax.vmap(lambda *at: jax.grad(expected)(*at)[:3], (0, None, None, None, 0, None)))


_KERNELS = {"densities": _densities_kernel, "gradient": _gradient_kernel}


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
