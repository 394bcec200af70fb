"""The paper's own algorithm: plain EM on 100 Gauss-Hermite nodes placed on each component."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite import hermgauss

from lgmm_ppl.density.curves import Curves
from lgmm_ppl.density.gridded import normalized
from lgmm_ppl.density.integral import integrate
from lgmm_ppl.density.mixing import Context, Coordinates, Mixture
from lgmm_ppl.density.rows import NODES, Likelihood
from lgmm_ppl.density.tracing import padded
from lgmm_ppl.errors import InputError
from lgmm_ppl.estimation.ascent import Profile
from lgmm_ppl.estimation.em import select
from lgmm_ppl.estimation.estimate import Estimate, free_terrain, mixture_tables, spread_out
from lgmm_ppl.estimation.newton import Solution, maximize
from lgmm_ppl.estimation.starts import all_starts

_ABSCISSAS, _WEIGHTS = hermgauss(100)
_STOP, _MOST_STEPS = 1e-3, 2000


def paper_estimate(one: Estimate, components: int) -> Estimate:
    """Starts, as the paper does, from the one-component fit. The end point is then evaluated on the true density."""
    reference, likelihood, baseline = spread_out(one.baseline), one.likelihood, one.baseline
    tables = mixture_tables(reference, one, components)
    coordinates, context, traced = tables.coordinates, tables.context, likelihood.traced
    if (
        coordinates.has_priors(context)
        or not traced.structure.gaussian_components
        or len(traced.structure.mixing_sites) > 3
    ):
        raise InputError("method='paper' has closed-form updates only for Gaussian components with flat priors.")
    starts = all_starts(tables, reference.gamma, baseline.spread, one.settings.starts, one.settings.seed)
    runs = [
        _run(likelihood, reference.curves.theta, select(starts, i), context, baseline.theta_scale)
        for i in range(len(starts.means))
    ]
    theta, mixture, converged, history = max(runs, key=lambda run: run[3][-1])
    position = coordinates.encode(mixture, traced.row_layout.split(theta), context)
    integral = integrate(Curves(likelihood, theta), coordinates, context, position)
    terrain = free_terrain(coordinates, context, position, baseline.spread, baseline.detectable)
    return Estimate(one.settings, baseline, Solution(Profile(integral, terrain, converged), converged, history))


@dataclass(frozen=True, eq=False)
class _Expected:
    """The part of the paper's Q that depends on theta."""

    likelihood: Likelihood
    position: np.ndarray
    groups: np.ndarray  # (passes, NODES)
    weights: np.ndarray  # (centres, passes * NODES), the paper's omega
    values: np.ndarray
    slopes: np.ndarray

    @property
    def value(self) -> float:
        return float((self.weights * self.values).sum())

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        parts = zip(self.groups, np.split(self.weights, len(self.groups), axis=1), strict=True)
        bend = np.sum(
            [self.likelihood.curvature(self.position, nodes, part, False)[0] for nodes, part in parts], axis=0
        )
        return np.einsum("ipk,ik->p", self.slopes, self.weights), bend

    def moved(self, theta: np.ndarray) -> "_Expected":
        return _Expected(
            self.likelihood, theta, self.groups, self.weights, *_tabulate(self.likelihood, theta, self.groups)
        )


def _tabulate(likelihood: Likelihood, theta: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, slopes = (
        np.concatenate(part, axis=-1) for part in zip(*(likelihood.tabulate(theta, g) for g in groups), strict=True)
    )
    return np.where(np.isfinite(values), values, -1e100), np.where(np.isfinite(slopes), slopes, 0)


def _run(
    likelihood: Likelihood, theta: np.ndarray, mixture: Mixture, context: Context, scale: np.ndarray
) -> tuple[np.ndarray, Mixture, bool, tuple[float, ...]]:
    strength, pilots = context.penalty
    coordinates, history = Coordinates.of(likelihood.traced, len(pilots)), []
    for _ in range(_MOST_STEPS):
        nodes = mixture.means[:, None] + np.sqrt(2) * mixture.sds[:, None] * _ABSCISSAS
        groups = padded(nodes.ravel(), -(-nodes.size // NODES) * NODES).reshape(-1, NODES)
        values, slopes = _tabulate(likelihood, theta, groups)
        prior_masses = mixture.weights[:, None] * _WEIGHTS / np.sqrt(np.pi)
        omega, logliks = normalized(values[:, : nodes.size] + np.log(prior_masses).ravel())
        penalty = coordinates.evaluate(coordinates.encode(mixture, {}, context), context, np.zeros(1)).prior
        history.append(float(logliks.sum()) + penalty)

        counts = omega.sum(axis=0).reshape(nodes.shape) + 1e-300
        sizes = counts.sum(axis=1)
        means = (counts * nodes).sum(axis=1) / sizes
        variances = ((counts * (nodes - means[:, None]) ** 2).sum(axis=1) + 2 * strength * pilots) / (
            sizes + 2 * strength
        )
        expected = _Expected(
            likelihood, theta, groups, np.pad(omega, ((0, 0), (0, groups.size - nodes.size))), values, slopes
        )
        before = np.concatenate([theta, *mixture])
        theta = maximize(expected, _Expected.moved, scale, 1e-6).point.position
        mixture = Mixture(sizes / len(omega), means, np.sqrt(variances))
        if (np.abs(np.concatenate([theta, *mixture]) - before) / (np.abs(before) + 1e-3)).max() < _STOP:
            return theta, mixture, True, tuple(history)
    return theta, mixture, False, tuple(history)
