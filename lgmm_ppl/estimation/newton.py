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
_POOR_SHARE = 0.2  # a step is poor if it achieves less than this share of its predicted gain
_GOOD_SHARE = 0.7  # and good if it achieves more than this
_AFTER_FAILED = 0.25  # the next radius, in lengths of the last step
_AFTER_POOR = 0.5
_AFTER_GOOD = 2.5
_RADIUS_SLACK = 0.05  # a step's length need match the radius only to this share


class Point(Protocol):
    """An objective at one position. `derivatives` gives its gradient and Hessian there."""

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
    """Where an ascent stood, and the objective there."""

    whole: np.ndarray
    value: float


@dataclass(frozen=True)
class Solution(Generic[P]):
    """The end of an ascent."""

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
    point = start
    history = [Step(start.whole, start.value)]
    for _ in range(most_steps):
        grad, hessian = point.derivatives()
        if not (np.isfinite(grad).all() and np.isfinite(hessian).all()):
            break
        if not len(grad):
            return Solution(point, True, tuple(history))

        active = bounds
        if kinks is not None and kinks.any():
            grad, active = _one_sided(point.position, grad, kinks)
        model = _scaled_model(point.position, grad, hessian, active, scale)

        # Convergence is judged at a radius of at least 1, since a tiny one always predicts a tiny gain.
        step, predicted = model.step(max(radius, 1.0))
        if predicted < max(tolerance, noise):
            return Solution(point, True, tuple(history))
        gain = predicted
        if radius < 1:
            step, gain = model.step(radius)

        # Shorten the step until it reaches a higher point.
        has_tried_far = radius >= 1
        trial = move(point, point.position + step * scale)
        while trial is None or not trial.value > point.value:
            is_stalled = not gain > _NOISE / 100 or predicted < _NOISE
            if is_stalled:
                converged = predicted < _STALLED_GAIN + _STALLED_NOISES * noise
                if converged or has_tried_far:
                    return Solution(point, converged, tuple(history))
                radius = 1.0  # noise may have shrunk it at earlier points
                has_tried_far = True
            else:
                radius = _AFTER_FAILED * float(np.linalg.norm(step))
            step, gain = model.step(radius)
            trial = move(point, point.position + step * scale)

        achieved = (trial.value - point.value) / gain
        length = float(np.linalg.norm(step))
        if achieved < _POOR_SHARE:
            radius = _AFTER_POOR * length
        elif achieved > _GOOD_SHARE:
            radius = max(radius, _AFTER_GOOD * length)
        point = trial
        history.append(Step(point.whole, point.value))
    return Solution(point, False, tuple(history))


def _scaled_model(
    position: np.ndarray, grad: np.ndarray, hessian: np.ndarray, bounds: Bounds | None, scale: np.ndarray
) -> "_Quadratic":
    """The objective's quadratic model, for a step from `position` in units of `scale`."""
    if bounds is not None:
        bounds = Bounds(matrix=bounds.matrix * scale, limits=bounds.limits - bounds.matrix @ position)
    information = -hessian * scale * scale[:, None]
    return _Quadratic(grad * scale, information, bounds)


class _Quadratic:
    """grad @ step - step @ information @ step / 2, with negative curvature turned positive.

    It is held on the information's eigenvectors, `axes`, along which the coordinates do not interact.
    """

    def __init__(self, grad: np.ndarray, information: np.ndarray, bounds: Bounds | None) -> None:
        eigenvalues, self.axes = np.linalg.eigh(information)
        if eigenvalues[0] < 0 and bounds is not None:
            eigenvalues, self.axes = np.linalg.eigh(_decoupled(information, grad, bounds))
        self.curvatures = np.maximum(np.abs(eigenvalues), 1e-15 * np.abs(eigenvalues).max() + 1e-100)
        self.grad = self.axes.T @ grad
        self.bounds = bounds

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        """The best step of about that length at most, and its predicted gain.

        step = grad / (curvatures + damping), where the damping solves 1 / |step| = 1 / radius by Newton's method
        """
        damping = max(0.0, float((np.abs(self.grad) / radius - self.curvatures).max()))
        for _ in range(20):
            damped = self.curvatures + damping
            step = self.grad / damped
            length = np.sqrt(step @ step)
            if length <= (1 + _RADIUS_SLACK) * radius:
                break
            damping += (length / radius - 1) * length**2 / (step @ (step / damped))
        if self.bounds is not None and (self.bounds.matrix @ (self.axes @ step) > self.bounds.limits).any():
            step = self._constrained_step(self.bounds, radius)
        gain = self.grad @ step - step @ (self.curvatures * step) / 2
        return self.axes @ step, float(gain)

    def _constrained_step(self, bounds: Bounds, radius: float) -> np.ndarray:
        """A bound can shorten a step, or lengthen it into a slide, so its damping is found afresh."""

        def shortfall(damping: float) -> float:
            length = float(np.linalg.norm(self._within(bounds, damping)))
            ratio = radius / (length + 1e-300)
            if abs(ratio - 1) < _RADIUS_SLACK:
                return 0.0
            return min(ratio, 1e6) - 1

        most = float(np.linalg.norm(self.grad)) / radius
        least = _LEAST_DAMPING * most
        if shortfall(least) >= 0:
            return self._within(bounds, least)
        if shortfall(most) > 0:
            damping = brentq(shortfall, least, most, xtol=least + 1e-300, disp=False)
            return self._within(bounds, damping)
        step = self._within(bounds, most)  # from outside the bounds, which no damping brings nearer
        return step * min(1, radius / float(np.linalg.norm(step)))

    def _within(self, bounds: Bounds, damping: float) -> np.ndarray:
        """The nearest feasible step in the model's metric: Lawson and Hanson's least-distance problem."""
        step = self.grad / (self.curvatures + damping)
        root = np.sqrt(self.curvatures + damping)
        matrix = bounds.matrix @ self.axes
        excess = matrix @ step - bounds.limits
        if (excess <= 0).all():
            return step

        # Its dual is a non-negative least squares problem, here with its columns scaled alike.
        norms = np.linalg.norm(matrix / root, axis=1)
        unit = (excess / norms).max()
        system = np.vstack([-(matrix / root).T, excess / unit]) / norms
        target = np.eye(len(system))[-1]
        multipliers, _ = nnls(system, target)
        residual = system @ multipliers - target
        return step - unit * residual[:-1] / residual[-1] / root


def _decoupled(information: np.ndarray, grad: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Without the terms that tie directions along the bounds being pushed against to those across them.

    Curvature across such a bound may be negative even at the maximum. Turning it positive would spoil the curvature
    along the bound too, and the ascent would crawl.
    """
    touches = bounds.limits < _TOUCHING * np.linalg.norm(bounds.matrix, axis=1)
    is_pushed = bounds.matrix @ grad > 0
    active = bounds.matrix[touches & is_pushed]
    if not len(active):
        return information
    across = np.linalg.pinv(active) @ active
    along = np.eye(len(grad)) - across
    return np.asarray(along @ information @ along + across @ information @ across)


def _one_sided(position: np.ndarray, grad: np.ndarray, kinks: np.ndarray) -> tuple[np.ndarray, Bounds]:
    """Keep each kinked coordinate on its side of zero, unless it is at zero and the other side is uphill."""
    side = np.where(position < 0, -1.0, 1.0)
    grad_across = grad + side * kinks  # the slope on the other side
    has_kink = kinks > 0
    is_at_zero = np.abs(position) < 100 * _KINK_GAP
    crosses = has_kink & is_at_zero & (side * grad_across < 0)

    side = np.where(crosses, -side, side)
    matrix = -np.diag(side)[has_kink]
    bounds = Bounds(matrix=matrix, limits=np.full(len(matrix), -_KINK_GAP))
    return np.where(crosses, grad_across, grad), bounds
