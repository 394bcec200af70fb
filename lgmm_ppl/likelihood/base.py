"""What everything above needs of the data: each centre's log-likelihood as a curve in gamma.

`theta` is the unconstrained vector of the parameters that the rows depend on (the paper's theta_y).
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from lgmm_ppl.model.data import ModelData, of_centers
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.model.traced import TracedModel


class Costs(NamedTuple):
    """What a pass costs, and how many digits are worth paying for. The defaults are for rows alone."""

    integrals: int = 0  # in a pass, besides those over gamma
    noise: float = 0.0  # of the log-likelihood, where it is more than rounding
    rough_factor: float | None = None  # times the contract's error, for work that is not reported to its digits
    theta_tolerance: float = 2e-5  # in such work, theta is left alone once moving it would gain less. A choice


class Likelihood:
    """The data of one fit under one model."""

    costs = Costs()
    is_accurate = True  # whether whatever `tabulate` integrates out meets the contract
    has_layers = False  # whether units or periods are integrated out

    def __init__(self, traced: TracedModel, data: ModelData, spec: ModelSpec | None = None) -> None:
        self.traced = traced
        self.data = data
        self.spec = spec or traced.spec
        self.n_centers = data.n_centers
        self.n_rows = len(data.y)
        self.size = traced.row_layout.size

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.traced, self.data, self.spec)

    def __copy__(self) -> Self:
        """The default would go through `__reduce__`, and so prepare all the rows again."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def with_outcomes(self, y: np.ndarray) -> Self:
        return type(self)(self.traced, self.data.replace(y=y), self.spec)

    def of_centers(self, kept: np.ndarray) -> Self:
        """Of some centres alone, given by their rising positions."""
        return type(self)(self.traced, of_centers(self.data, kept), self.spec)

    def without_gradients(self) -> Self:
        """For work that needs only the values, which cost far less. Its gradients have no entries."""
        other = copy.copy(self)
        other.size = 0
        return other

    def roughly(self) -> Self:
        """For a whole fit that is not reported to its digits, where that saves much. See `Costs`."""
        return self

    def with_origin(self, origin: float) -> Self:
        """With earlier periods regressed towards that level, if there are any."""
        return self

    def covering(self, theta: np.ndarray, low: float, high: float, factor: float = 1.0) -> Self:
        """Ready to tabulate that range, to `factor` times the contract's error."""
        return self

    def tabulate(self, theta: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods (centres, NODES) and their gradients in theta (centres, theta, NODES)."""
        raise NotImplementedError

    def hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray, by_center: bool) -> np.ndarray:
        """The Hessians in theta at the nodes, summed with weights (centres, nodes): (centres or 1, theta, theta)."""
        raise NotImplementedError

    def quick_hessian(self, theta: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum over the centres, near enough for Newton's steps: (theta, theta)."""
        [total] = self.hessian(theta, nodes, weights, by_center=False)
        return total

    def pooled(self, theta: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """With one gamma for all centres. The four results are

        the log-likelihoods: (centres,)
        their gradients in (theta, gamma): (centres, theta + 1)
        their second derivatives in gamma: (centres,)
        the Hessian of their sum: (theta + 1, theta + 1)
        """
        raise NotImplementedError
