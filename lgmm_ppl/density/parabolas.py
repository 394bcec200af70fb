"""A Gaussian component's log density is a parabola in gamma, and so is each of its derivatives in the parameters.

Tracing the model at three *anchors* therefore gives it at every node, at a fraction of the cost.
"""

from collections.abc import Callable

import numpy as np

Curvature = Callable[[np.ndarray], np.ndarray]


def basis(anchors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Lagrange's: from anchors (..., 3) to the matrix (..., 3, points) that carries values there to the points."""
    second, third = anchors[..., [1, 2, 0], None], anchors[..., [2, 0, 1], None]
    return (points - second) / (anchors[..., None] - second) * (points - third) / (anchors[..., None] - third)


def mixture_at(
    nodes: np.ndarray, anchors: np.ndarray, logs: np.ndarray, slopes: np.ndarray, bends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Curvature]:
    """The first fields of a `Mixing`, from each component's log(weight * density) at its own anchors.

    `anchors` and `logs` are (components, 3). `slopes` and `bends` have one and two further axes, for the parameters.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):  # the caller rejects what is not finite
        spread = basis(anchors, nodes)
        component_logs = (logs[:, None] @ spread)[:, 0]
        top = component_logs.max(axis=0)
        relative = np.exp(np.maximum(component_logs - top, -300))
        total = relative.sum(axis=0)
        shared = spread * (relative / total)[:, None]
        flat_slopes = slopes.reshape(logs.size, -1)
        density_slopes = shared.reshape(logs.size, -1).T @ flat_slopes

    def curvature(counts: np.ndarray) -> np.ndarray:
        products = (shared * counts) @ spread.transpose(0, 2, 1)
        direct = ((shared @ counts).ravel() @ bends.reshape(logs.size, -1)).reshape(bends.shape[2:])
        return direct + flat_slopes.T @ (products @ slopes).reshape(flat_slopes.shape)

    return component_logs, top + np.log(total), density_slopes, curvature
