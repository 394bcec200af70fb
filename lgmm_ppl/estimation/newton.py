"""A trust-region Newton ascent under linear constraints.

SciPy's exact trust-region method takes no constraints, and its constrained one spends longer on a step than a whole
solve takes here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import brentq, nnls

_NOISE = 1e-6  # a gain smaller than this can be lost in the integral's own error
_KINK_GAP = 1e-12  # a coordinate is held this far from its kink, where derivatives are one-sided
_LEAST_DAMPING = 1e-6  # holds the free step to a million radii, so that its projection keeps its digits
_TOUCHING = 1e-8  # distance from a bound, in large steps
_STALLED_GAIN = 1e-4  # an ascent that can find no higher point has converged if it predicts less than this. A choice
_STALLED_NOISES = 500  # and so many times the noise, which also disturbs the slopes. A choice
# The trust region follows Nocedal and Wright's Algorithm 4.1, whose numbers are 1/4, 3/4, 1/4 and 2. Ours are choices.
_POOR_SHARE, _GOOD_SHARE = 0.2, 0.7  # of the predicted gain that a step achieved
_AFTER_FAILED, _AFTER_POOR, _AFTER_GOOD = 0.25, 0.5, 2.5  # the next radius, in lengths of that step
_RADIUS_SLACK = 0.05  # a step's length need match the radius only to this share


class Point(Protocol):
    @property
    def position(self) -> np.ndarray: ...
    @property
    def whole(self) -> np.ndarray: ...  # the position, with whatever is held still or profiled out
    @property
    def value(self) -> float: ...
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]: ...


P = TypeVar("P", bound=Point)


class Bounds(NamedTuple):
    """matrix @ position <= limits"""

    matrix: np.ndarray
    limits: np.ndarray


class Step(NamedTuple):
    whole: np.ndarray
    value: float


@dataclass(frozen=True)
class Solution(Generic[P]):
    point: P
    converged: bool
    steps: tuple[Step, ...]  # of this ascent, from its start
    lead_in: Any = None  # how that start was reached, if that is kept

    @property
    def history(self) -> tuple[float, ...]:
        return tuple(step.value for step in self.steps)


def maximize(
    start: P,
    move: Callable[[P, np.ndarray], P | None],
    scale: np.ndarray,
    tolerance: float,
    *,
    radius: float = 1.0,
    bounds: Bounds | None = None,
    kinks: np.ndarray | None = None,
    most_steps: int = 200,
    noise: float = 0.0,
) -> Solution[P]:
    """Ascend until a Newton step predicts a gain of less than `tolerance`.

    `move(point, position)` evaluates a trial, or returns None if it is not admissible. `scale` is a large but
    plausible step in each coordinate. `kinks` is the drop in slope as each coordinate passes zero (a Laplace prior).
    `noise` is the error of the values, where it is more than rounding.
    """
    point, history = start, [Step(start.whole, start.value)]
    for _ in range(most_steps):
        grad, hessian = point.derivatives()
        if not (np.isfinite(grad).all() and np.isfinite(hessian).all()):
            break
        if not len(grad):
            return Solution(point, True, tuple(history))
        grad, active = _one_sided(point.position, grad, kinks) if kinks is not None and kinks.any() else (grad, bounds)
        room = None if active is None else Bounds(active.matrix * scale, active.limits - active.matrix @ point.position)
        model = _Quadratic(grad * scale, -hessian * scale * scale[:, None], room)
        step, predicted = model.step(max(radius, 1.0))
        if predicted < max(tolerance, noise):
            return Solution(point, True, tuple(history))
        step, gain = model.step(radius) if radius < 1 else (step, predicted)
        has_tried_far = radius >= 1
        while True:
            trial = move(point, point.position + step * scale)
            if trial is not None and trial.value > point.value:
                break
            if not gain > _NOISE / 100 or predicted < _NOISE:
                converged = predicted < _STALLED_GAIN + _STALLED_NOISES * noise
                if converged or has_tried_far:
                    return Solution(point, converged, tuple(history))
                radius, has_tried_far = 1.0, True  # noise may have shrunk the radius at earlier points
            else:
                radius = _AFTER_FAILED * float(np.linalg.norm(step))
            step, gain = model.step(radius)
        achieved, length = (trial.value - point.value) / gain, float(np.linalg.norm(step))
        if achieved < _POOR_SHARE:
            radius = _AFTER_POOR * length
        elif achieved > _GOOD_SHARE:
            radius = max(radius, _AFTER_GOOD * length)
        point = trial
        history.append(Step(point.whole, point.value))
    return Solution(point, False, tuple(history))


class _Quadratic:
    """grad @ step - step @ information @ step / 2, with negative curvature turned positive."""

    def __init__(self, grad: np.ndarray, information: np.ndarray, bounds: Bounds | None) -> None:
        eigenvalues, self.axes = np.linalg.eigh(information)
        if eigenvalues[0] < 0 and bounds is not None:
            eigenvalues, self.axes = np.linalg.eigh(_decoupled(information, grad, bounds))
        self.curvatures = np.maximum(np.abs(eigenvalues), 1e-15 * np.abs(eigenvalues).max() + 1e-100)
        self.grad, self.bounds = self.axes.T @ grad, bounds

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        """The best step of about that length at most, and its predicted gain."""
        damping = max(0.0, float((np.abs(self.grad) / radius - self.curvatures).max()))
        for _ in range(20):
            step = self.grad / (self.curvatures + damping)
            length = np.sqrt(step @ step)
            if length <= (1 + _RADIUS_SLACK) * radius:
                break
            damping += (length / radius - 1) * length**2 / (step @ (step / (self.curvatures + damping)))
        if self.bounds is not None and (self.bounds.matrix @ (self.axes @ step) > self.bounds.limits).any():
            step = self._constrained_step(self.bounds, radius)
        return self.axes @ step, float(self.grad @ step - step @ (self.curvatures * step) / 2)

    def _constrained_step(self, bounds: Bounds, radius: float) -> np.ndarray:
        """A bound can shorten a step, or lengthen it into a slide, so its damping is found afresh."""

        def shortfall(damping: float) -> float:
            ratio = radius / (float(np.linalg.norm(self._within(bounds, damping))) + 1e-300)
            return 0.0 if abs(ratio - 1) < _RADIUS_SLACK else min(ratio, 1e6) - 1

        most = float(np.linalg.norm(self.grad)) / radius
        least = _LEAST_DAMPING * most
        if shortfall(least) >= 0:
            return self._within(bounds, least)
        if shortfall(most) > 0:
            return self._within(bounds, brentq(shortfall, least, most, xtol=least + 1e-300, disp=False))
        step = self._within(bounds, most)  # from outside the bounds, which no damping brings nearer
        return step * min(1, radius / float(np.linalg.norm(step)))

    def _within(self, bounds: Bounds, damping: float) -> np.ndarray:
        """The nearest feasible step in the model's metric: Lawson and Hanson's least-distance problem."""
        step, root = self.grad / (self.curvatures + damping), np.sqrt(self.curvatures + damping)
        matrix = bounds.matrix @ self.axes
        excess = matrix @ step - bounds.limits
        if (excess <= 0).all():
            return step
        norms = np.linalg.norm(matrix / root, axis=1)
        unit = (excess / norms).max()
        system = np.vstack([-(matrix / root).T, excess / unit]) / norms
        target = np.eye(len(system))[-1]
        residual = system @ nnls(system, target)[0] - target
        return step - unit * residual[:-1] / residual[-1] / root


def _decoupled(information: np.ndarray, grad: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Without the terms that tie directions along the bounds being pushed against to those across them.

    Curvature across such a bound may be negative even at the maximum. Turning it positive would spoil the curvature
    along the bound too, and the ascent would crawl.
    """
    touches = bounds.limits < _TOUCHING * np.linalg.norm(bounds.matrix, axis=1)
    active = bounds.matrix[touches & (bounds.matrix @ grad > 0)]
    if not len(active):
        return information
    across = np.linalg.pinv(active) @ active
    along = np.eye(len(grad)) - across
    return np.asarray(along @ information @ along + across @ information @ across)


def _one_sided(position: np.ndarray, grad: np.ndarray, kinks: np.ndarray) -> tuple[np.ndarray, Bounds]:
    """Keep each kinked coordinate on its side of zero, unless it is at zero and the other side is uphill."""
    side = np.where(position < 0, -1.0, 1.0)
    across = grad + side * kinks
    crosses = (kinks > 0) & (np.abs(position) < 100 * _KINK_GAP) & (side * across < 0)
    active = -np.diag(np.where(crosses, -side, side))[kinks > 0]
    return np.where(crosses, across, grad), Bounds(active, np.full(len(active), -_KINK_GAP))
