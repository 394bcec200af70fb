"""Passes over the rows: each centre's log-likelihood and its derivatives at given values of gamma.

Rows go through the traced model in chunks of one fixed shape, so memory is bounded and new data compile nothing.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgmm_ppl.likelihood.base import Likelihood
from lgmm_ppl.likelihood.chebyshev import NODES
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import CHUNK_ROWS, ModelData, chunk_of
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import Kernel, compiled, padded
from lgmm_ppl.support.threads import lazy, thread_map

_MANY_CENTERS = 100  # in a chunk. With more, one sparse product is quicker than a dense one for each


@dataclass(frozen=True)
class _Chunk:
    data: ModelData
    size: int  # before padding
    counts: np.ndarray  # rows of each of its centres
    centers: slice  # rows are sorted, so their centres are a range

    @classmethod
    def of(cls, data: ModelData, start: int) -> "_Chunk":
        rows = slice(start, start + CHUNK_ROWS)
        center = data.center[rows]
        return cls(chunk_of(data, rows), len(center), np.bincount(center - center[0]), slice(center[0], center[-1] + 1))

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        """From (nodes, rows) to (centres, nodes)."""
        return np.add.reduceat(by_row[..., : self.size], self.starts, axis=-1).T

    def weighted_totals(self, by_row: np.ndarray) -> np.ndarray:
        """From (nodes, rows) to (centres, terms, nodes), weighted by X."""
        X = self.data.X
        if len(self.counts) > _MANY_CENTERS:
            return (self._by_center_and_term @ by_row.T[: self.size]).reshape(len(self.counts), X.shape[1], -1)
        ends, columns = (self.starts + self.counts).tolist(), by_row.T
        return np.array([X[start:end].T @ columns[start:end] for start, end in zip([0, *ends], ends, strict=False)])

    @lazy
    def _by_center_and_term(self) -> sparse.csr_array:
        """X as (centres * terms, rows), with each row's entries under its own centre."""
        X = self.data.X[: self.size]
        places = np.repeat(np.arange(len(self.counts)), self.counts)[:, None] * X.shape[1] + np.arange(X.shape[1])
        return sparse.csc_array((X.ravel(), places.ravel(), X.shape[1] * np.arange(self.size + 1))).tocsr()


class RowLikelihood(Likelihood):
    """A centre's curve is the sum of its rows'."""

    def __init__(self, traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> None:
        super().__init__(traced, data, spec)
        self._kernels = traced.once("rows", lambda: _Kernels(traced))
        self._terms = traced.terms if traced.structure.linear else 0  # derivatives that go through X @ beta
        in_order = bool((np.diff(data.center) >= 0).all())
        order = np.argsort(data.center, kind="stable")
        by_center = data if in_order else jax.tree.map(lambda column: column.take(order, 0), data)
        self._chunks = [_Chunk.of(by_center, start) for start in range(0, self.n_rows, CHUNK_ROWS)]

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def visit(chunk: _Chunk) -> tuple[np.ndarray, np.ndarray | float]:
            values, grads = self._kernels.grads(self._inputs(chunk, theta), theta, nodes)
            return chunk.totals(values), self._gradients(chunk, grads) if self.size else 0

        own = self.traced.outcome_size
        values, grads = np.zeros((self.n_centers, NODES)), np.zeros((self.n_centers, self.size, NODES))
        with np.errstate(invalid="ignore", over="ignore"):
            for chunk, (part, part_grads) in zip(self._chunks, thread_map(visit, self._chunks), strict=True):
                values[chunk.centers] += part
                grads[chunk.centers, :own] += part_grads
        return values, grads

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        def visit(nodes: np.ndarray, weights: np.ndarray, chunk: _Chunk) -> np.ndarray:
            by_row = padded(np.repeat(weights[chunk.centers].T, chunk.counts, axis=1), CHUNK_ROWS, axis=1)
            second = self._kernels.hessian(self._inputs(chunk, theta), theta, nodes, by_row)
            if not by_center:
                return self._summed_hessian(chunk, second)
            if self._terms:
                second = np.concatenate([second[:, :1] * chunk.data.X.T, second[:, 1:]], axis=1)
            return self._gradients(chunk, second)

        total, own = np.zeros((self.n_centers if by_center else 1, self.size, self.size)), self.traced.outcome_size
        for some in (slice(start, start + NODES) for start in range(0, len(nodes), NODES)):
            if own and np.abs(weights[:, some]).max() > 1e-9:
                parts = thread_map(functools.partial(visit, nodes[some], weights[:, some]), self._chunks)
                for chunk, part in zip(self._chunks, parts, strict=True):
                    total[chunk.centers if by_center else 0, :own, :own] += part
        return total

    def pooled(self, theta: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        def visit(chunk: _Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            values, grads, second = self._kernels.pooled(self._inputs(chunk, theta), theta, float(gamma))
            gradients = self._gradients(chunk, grads[:, None])[..., 0]
            return chunk.totals(values), gradients, chunk.totals(second[-1, -1]), self._summed_hessian(chunk, second)

        n, size = self.n_centers, self.size + 1
        values, gradients, in_gamma, hessian = np.zeros(n), np.zeros((n, size)), np.zeros(n), np.zeros((size, size))
        own = np.append(np.arange(self.traced.outcome_size), self.size)
        with np.errstate(invalid="ignore", over="ignore"):
            for chunk, parts in zip(self._chunks, thread_map(visit, self._chunks), strict=True):
                values[chunk.centers] += parts[0]
                gradients[chunk.centers, own] += parts[1]
                in_gamma[chunk.centers] += parts[2]
                hessian[np.ix_(own, own)] += parts[3]
        return values, gradients, in_gamma, hessian

    def _inputs(self, chunk: _Chunk, theta: np.ndarray) -> ModelData:
        if not self._terms:
            return chunk.data
        return chunk.data.replace(X=(chunk.data.X @ theta[: self._terms])[:, None])

    def _gradients(self, chunk: _Chunk, grads: np.ndarray) -> np.ndarray:
        """From (directions, nodes, rows) to (centres, parameters, nodes)."""
        parts = [chunk.weighted_totals(grads[0])] if self._terms else []
        parts += [chunk.totals(grad)[:, None] for grad in grads[len(parts) :]]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, axis=1) if parts else np.zeros((len(chunk.counts), 0, grads.shape[1]))

    def _summed_hessian(self, chunk: _Chunk, second: np.ndarray) -> np.ndarray:
        """From (directions, directions, rows) to (parameters, parameters)."""
        second, X = second[..., : chunk.size], chunk.data.X[: chunk.size]
        if not self._terms:
            return second.sum(-1)
        cross = second[0, 1:] @ X
        return np.block([[(X.T * second[0, 0]) @ X, cross.T], [cross, second[1:, 1:].sum(-1)]])


class _Kernels:
    """Derivatives of each row along a few directions. If beta enters only as X @ beta, the model is handed that one
    column, and a single direction serves all the coefficients."""

    def __init__(self, traced: TracedModel) -> None:
        terms = traced.terms if traced.structure.linear else 0
        directions = traced.outcome_size - max(terms - 1, 0)

        def row_logs(data: ModelData, theta: jax.Array, gamma: jax.Array, shift: jax.Array) -> jax.Array:
            fixed = {"gamma": gamma[None]}
            if terms:
                data, fixed["beta"] = data.replace(X=data.X + shift[0]), jnp.ones(1)
                shift = jnp.concatenate([jnp.zeros(terms), shift[1:]])
            free = traced.row_layout.split(theta + jnp.pad(shift, (0, len(theta) - len(shift))))
            return tracing.log_prob(tracing.run(traced.function, data, 1, free, fixed)["y"])

        def at_nodes(data: ModelData, theta: jax.Array, nodes: jax.Array) -> Callable[[jax.Array], jax.Array]:
            return lambda shift: jax.vmap(lambda node: row_logs(data, theta, node, shift))(nodes)

        def grads(data: ModelData, theta: jax.Array, nodes: jax.Array) -> tuple[jax.Array, jax.Array]:
            return along_axes(at_nodes(data, theta, nodes))(jnp.zeros(directions))

        def hessian(data: ModelData, theta: jax.Array, nodes: jax.Array, weights: jax.Array) -> jax.Array:
            first = along_axes(at_nodes(data, theta, nodes))
            second = along_axes(lambda shift: first(shift)[1])(jnp.zeros(directions))[1]
            return jnp.where(jnp.isfinite(second), second * weights, 0).sum(-2)

        def pooled(data: ModelData, theta: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            first = along_axes(lambda shift: row_logs(data, theta, gamma + shift[-1], shift[:-1]))
            (values, grads), (_, second) = along_axes(first)(jnp.zeros(directions + 1))
            return values, grads, second

        self.grads = compiled(grads)
        self.hessian = compiled(hessian)
        self.pooled = compiled(pooled)


def along_axes(function: Kernel) -> Kernel:
    """The function's value, and its derivative along each axis of its argument, stacked first."""

    def both(point: jax.Array) -> object:
        return jax.vmap(lambda axis: jax.jvp(function, (point,), (axis,)), out_axes=(None, 0))(jnp.eye(len(point)))

    return both
