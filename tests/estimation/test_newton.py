from typing import NamedTuple

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lgmm_ppl.estimation.newton import Bounds, maximize


class Promising(NamedTuple):
    position: np.ndarray
    value: float
    grad: np.ndarray
    hessian: np.ndarray

    whole = None

    def derivatives(self):
        return self.grad, self.hessian


def against_a_wall(seed):
    """A steep direction and a nearly flat one: sliding along the wall can be far longer than the free step."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    hessian = -(axes * [1e3, 1, 1e-4]) @ axes.T
    free_step = axes @ [0.1, 0.1, 0]
    wall = axes @ [1, 0, 10 ** rng.uniform(-3, 0)]
    return Promising(np.zeros(3), 0.0, -hessian @ free_step, hessian), Bounds(wall[None], np.zeros(1))


@given(st.integers(0, 10_000))
def test_rejected_steps_shrink_and_stay_feasible_until_the_climb_gives_up(seed):
    (start, bounds), lengths = against_a_wall(seed), []

    def reject(point, position):
        lengths.append(np.linalg.norm(position))
        assert lengths[-1] <= 1.05 * 0.27 ** (len(lengths) - 1)
        assert (bounds.matrix @ position <= 1e-9).all()

    assert not maximize(start, reject, np.ones(3), 1e-10, bounds=bounds).converged
    assert len(lengths) > 1


@given(st.integers(0, 10_000))
def test_a_saddle_that_a_wall_cuts_off_is_climbed_in_a_few_steps(seed):
    """The curvature is upward across the wall, and slight but downward along it."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    hessian = axes @ np.array([[0.5, 1, 0], [1, -1e-3, 0], [0, 0, -1]]) @ axes.T
    top = axes @ [0, *rng.uniform(-2, 2, 2)]

    def at(_, position):
        away, push = position - top, 5 * axes[:, 0]
        return Promising(position, push @ away + away @ hessian @ away / 2, push + hessian @ away, hessian)

    found = maximize(at(None, np.zeros(3)), at, np.ones(3), 1e-10, bounds=Bounds(axes.T[:1], np.zeros(1)))
    assert found.converged and len(found.history) < 6
    np.testing.assert_allclose(found.point.position, top, atol=1e-3)


def test_a_radius_that_is_lost_in_the_noise_does_not_end_the_ascent():
    def at(_, position):
        value = round(float(-((position - 0.5) ** 2).sum()), 4)
        return Promising(position, value, 1 - 2 * position, -2 * np.eye(2))

    found = maximize(at(None, np.zeros(2)), at, np.ones(2), 1e-8, radius=1e-6)
    assert found.converged and np.allclose(found.point.position, 0.5)
