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
    """Some consecutive rows, padded to one shape."""

    data: ModelData
    slopes: np.ndarray  # (rows, directions): the linear predictor's gradient, which is usually X
    size: int  # before padding
    counts: np.ndarray  # rows of each of its centres
    centers: slice  # rows are sorted, so their centres are a range

    @classmethod
    def of(cls, data: ModelData, slopes: np.ndarray, start: int) -> "_Chunk":
        rows = slice(start, start + CHUNK_ROWS)
        center = data.center[rows]
        return cls(
            data=chunk_of(data, rows),
            slopes=slopes[rows],
            size=len(center),
            counts=np.bincount(center - center[0]),
            centers=slice(center[0], center[-1] + 1),
        )

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Each centre's first row."""
        return np.cumsum(self.counts) - self.counts

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        """From (nodes, rows) to (centres, nodes)."""
        return np.add.reduceat(by_row[..., : self.size], self.starts, axis=-1).T

    def weighted_totals(self, by_row: np.ndarray) -> np.ndarray:
        """From (nodes, rows) to (centres, terms, nodes), weighted by `slopes`."""
        X = self.slopes
        if len(self.counts) > _MANY_CENTERS:
            totals = self._by_center_and_term @ by_row.T[: self.size]
            return totals.reshape(len(self.counts), X.shape[1], -1)
        ends = (self.starts + self.counts).tolist()
        columns = by_row.T
        return np.array([X[start:end].T @ columns[start:end] for start, end in zip([0, *ends], ends, strict=False)])

    @lazy
    def _by_center_and_term(self) -> sparse.csr_array:
        """`slopes` as (centres * terms, rows), with each row's entries under its own centre."""
        X = self.slopes
        terms = X.shape[1]
        center = np.repeat(np.arange(len(self.counts)), self.counts)
        places = center[:, None] * terms + np.arange(terms)
        column_starts = terms * np.arange(self.size + 1)
        return sparse.csc_array((X.ravel(), places.ravel(), column_starts)).tocsr()


class RowLikelihood(Likelihood):
    """A centre's curve is the sum of its rows': l_i(gamma) = sum_k log f(Y_ik | X_ik, gamma; theta)."""

    def __init__(self, traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> None:
        super().__init__(traced, data, spec)
        self._kernels = traced.once("rows", lambda: _Kernels(traced))
        self._terms = _linear_terms(traced)
        if (np.diff(data.center) < 0).any():
            order = np.argsort(data.center, kind="stable")
            data = jax.tree.map(lambda column: column.take(order, 0), data)
        slopes = self._slopes(data.X)
        self._chunks = [_Chunk.of(data, slopes, start) for start in range(0, self.n_rows, CHUNK_ROWS)]
        fewer = data.X.shape[1] - slopes.shape[1]
        self.size -= fewer
        self._outcome_size = traced.outcome_size - fewer  # any later entries belong to units and periods

    def _slopes(self, X: np.ndarray) -> np.ndarray:
        """The columns along whose coefficients derivatives are taken."""
        return X

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def visit(chunk: _Chunk) -> tuple[np.ndarray, np.ndarray | float]:
            values, grads = self._kernels.grads(self._inputs(chunk, theta), theta, nodes)
            if not self.size:  # no gradients are wanted
                return chunk.totals(values), 0
            return chunk.totals(values), self._gradients(chunk, grads)

        own = self._outcome_size
        values = np.zeros((self.n_centers, NODES))
        grads = np.zeros((self.n_centers, self.size, NODES))
        with np.errstate(invalid="ignore", over="ignore"):
            for chunk, (part, part_grads) in zip(self._chunks, thread_map(visit, self._chunks), strict=True):
                values[chunk.centers] += part
                grads[chunk.centers, :own] += part_grads
        return values, grads

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        def visit(nodes: np.ndarray, weights: np.ndarray, chunk: _Chunk) -> np.ndarray:
            by_row = np.repeat(weights[chunk.centers].T, chunk.counts, axis=1)
            by_row = padded(by_row, CHUNK_ROWS, axis=1)
            second = self._kernels.hessian(self._inputs(chunk, theta), theta, nodes, by_row)
            if not by_center:
                return self._summed_hessian(chunk, second)
            if self._terms:
                second = second[..., : chunk.size]
                second = np.concatenate([second[:, :1] * chunk.slopes.T, second[:, 1:]], axis=1)
            return self._gradients(chunk, second)

        total = np.zeros((self.n_centers if by_center else 1, self.size, self.size))
        own = self._outcome_size
        if not own:
            return total
        for start in range(0, len(nodes), NODES):
            some = slice(start, start + NODES)
            if np.abs(weights[:, some]).max() > 1e-9:  # or they are not worth a pass
                parts = thread_map(functools.partial(visit, nodes[some], weights[:, some]), self._chunks)
                for chunk, part in zip(self._chunks, parts, strict=True):
                    centers = chunk.centers if by_center else 0
                    total[centers, :own, :own] += part
        return total

    def pooled(self, theta: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        def visit(chunk: _Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            values, grads, second = self._kernels.pooled(self._inputs(chunk, theta), theta, float(gamma))
            gradients = self._gradients(chunk, grads[:, None])[..., 0]
            return chunk.totals(values), gradients, chunk.totals(second[-1, -1]), self._summed_hessian(chunk, second)

        n = self.n_centers
        size = self.size + 1
        values = np.zeros(n)
        gradients = np.zeros((n, size))
        in_gamma = np.zeros(n)
        hessian = np.zeros((size, size))
        own = np.append(np.arange(self._outcome_size), self.size)
        with np.errstate(invalid="ignore", over="ignore"):
            for chunk, parts in zip(self._chunks, thread_map(visit, self._chunks), strict=True):
                part_values, part_gradients, part_in_gamma, part_hessian = parts
                values[chunk.centers] += part_values
                gradients[chunk.centers, own] += part_gradients
                in_gamma[chunk.centers] += part_in_gamma
                hessian[np.ix_(own, own)] += part_hessian
        return values, gradients, in_gamma, hessian

    def _inputs(self, chunk: _Chunk, theta: np.ndarray) -> ModelData:
        """The chunk as the kernels take it: with X @ beta in place of X, if the model allows."""
        if not self._terms:
            return chunk.data
        linear = chunk.data.X @ theta[: self._terms]
        return chunk.data.replace(X=linear[:, None])

    def _gradients(self, chunk: _Chunk, grads: np.ndarray) -> np.ndarray:
        """From (directions, nodes, rows) to (centres, parameters, nodes)."""
        parts = []
        for direction, grad in enumerate(grads):
            if direction == 0 and self._terms:  # that of X @ beta, so the chain rule brings in X
                parts.append(chunk.weighted_totals(grad))
            else:
                parts.append(chunk.totals(grad)[:, None])
        if not parts:
            return np.zeros((len(chunk.counts), 0, grads.shape[1]))
        if len(parts) == 1:  # spares a copy
            return parts[0]
        return np.concatenate(parts, axis=1)

    def _summed_hessian(self, chunk: _Chunk, second: np.ndarray) -> np.ndarray:
        """From (directions, directions, rows) to (parameters, parameters)."""
        second = second[..., : chunk.size]
        X = chunk.slopes
        if not self._terms:
            return second.sum(-1)
        in_beta = (X.T * second[0, 0]) @ X
        cross = second[0, 1:] @ X
        in_others = second[1:, 1:].sum(-1)
        return np.block([[in_beta, cross.T], [cross, in_others]])


def _linear_terms(traced: TracedModel) -> int:
    """The number of coefficients, if they enter only as X @ beta, and otherwise 0."""
    return traced.terms if traced.structure.linear else 0


class _Kernels:
    """Derivatives of each row along a few directions. If beta enters only as X @ beta, the model is handed that one
    column, and a single direction serves all the coefficients."""

    def __init__(self, traced: TracedModel) -> None:
        terms = _linear_terms(traced)
        directions = traced.outcome_size - max(terms - 1, 0)

        def row_logs(data: ModelData, theta: jax.Array, gamma: jax.Array, shift: jax.Array) -> jax.Array:
            """Each row's log density, after a step of `shift` along the directions."""
            fixed = {"gamma": gamma[None]}
            if terms:
                data = data.replace(X=data.X + shift[0])
                fixed["beta"] = jnp.ones(1)
                shift = jnp.concatenate([jnp.zeros(terms), shift[1:]])
            free = traced.row_layout.split(theta + jnp.pad(shift, (0, len(theta) - len(shift))))
            trace = tracing.run(traced.function, data, 1, free, fixed)
            return tracing.log_prob(trace["y"])

        def at_nodes(data: ModelData, theta: jax.Array, nodes: jax.Array) -> Callable[[jax.Array], jax.Array]:
            return lambda shift: jax.vmap(lambda node: row_logs(data, theta, node, shift))(nodes)

        def grads(data: ModelData, theta: jax.Array, nodes: jax.Array) -> tuple[jax.Array, jax.Array]:
            return along_axes(at_nodes(data, theta, nodes))(jnp.zeros(directions))

        def hessian(data: ModelData, theta: jax.Array, nodes: jax.Array, weights: jax.Array) -> jax.Array:
            first = along_axes(at_nodes(data, theta, nodes))
            _, (_, second) = along_axes(first)(jnp.zeros(directions))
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
        def along(axis: jax.Array) -> object:
            return jax.jvp(function, (point,), (axis,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))

    return both
