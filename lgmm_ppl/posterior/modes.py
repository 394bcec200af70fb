"""The posterior's modes. They centre the tables, scale the sampler, and start its chains."""

from dataclasses import dataclass

import numpy as np

from lgmm_ppl.density.integral import Integral
from lgmm_ppl.density.mixing import Mixture
from lgmm_ppl.estimation.ascent import Profile, maximize_all, maximize_mixture
from lgmm_ppl.estimation.em import free_region, select
from lgmm_ppl.estimation.estimate import Estimate, free_terrain, mixture_tables, placed, spread_out
from lgmm_ppl.estimation.search import leading_starts
from lgmm_ppl.estimation.starts import all_starts
from lgmm_ppl.posterior.priors import Sampled, default_priors

_SMALLEST_SHARE = 0.02
_STARTS = 32


@dataclass(frozen=True, eq=False)
class Mode:
    integral: Integral
    root: np.ndarray  # root @ root.T is the covariance of Laplace's approximation

    @property
    def log_mass(self) -> float:
        return self.integral.value + float(np.linalg.slogdet(self.root)[1])


def find_modes(estimate: Estimate) -> tuple[list[Mode], np.ndarray]:
    """The modes that hold some mass, heaviest first, and their approximate shares."""
    baseline, count = estimate.baseline, estimate.components
    reference = spread_out(baseline)
    coordinates = Sampled.of(estimate.likelihood.traced, count)
    context = estimate.integral.context._replace(constants=default_priors(estimate))
    starts = [reference.mixture] if count == 1 else [estimate.integral.mixture, *_other_hills(estimate, reference)]
    terrain = free_terrain(coordinates, context, estimate.integral.position, baseline.spread, baseline.detectable)
    tops: list[Profile] = []
    for start in starts:
        top = maximize_mixture(placed(reference, coordinates, context, _pulled_in(start, reference)), terrain).point
        if not any(_is_relabelled(top.integral.mixture, other.integral.mixture) for other in tops):
            tops.append(top)
    highest = max(top.value for top in tops)
    tops = [maximize_all(top, baseline.theta_scale, 1e-3).point for top in tops if top.value > highest - 8]
    scale = np.concatenate([baseline.theta_scale, terrain.scale])
    modes = sorted((Mode(top.integral, _root(top.hessian, scale)) for top in tops), key=lambda mode: -mode.log_mass)
    modes = [mode for i, mode in enumerate(modes) if not any(_is_within(mode, other) for other in modes[:i])]
    shares = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    kept = int((shares >= _SMALLEST_SHARE * shares.sum()).sum())
    return modes[:kept], shares[:kept] / shares[:kept].sum()


def _pulled_in(start: Mixture, reference: Integral) -> Mixture:
    """From where only a flat prior would let a component go."""
    _, [mean], [spread] = reference.mixture
    means = np.clip(start.means, mean - 9 * spread, mean + 9 * spread)
    return Mixture(start.weights, means, np.minimum(start.sds, 3 * spread))


def _is_relabelled(a: Mixture, b: Mixture) -> bool:
    a, b = (select(mixture, np.argsort(mixture.means + mixture.sds)) for mixture in (a, b))
    return bool((np.abs(np.subtract(a, b)) < 0.05 * np.array([np.ones(len(a.sds)), a.sds, a.sds])).all())


def _other_hills(estimate: Estimate, reference: Integral) -> list[Mixture]:
    tables = mixture_tables(reference, estimate, estimate.components)
    starts = all_starts(tables, reference.gamma, estimate.baseline.spread, _STARTS, estimate.settings.seed)
    return leading_starts(tables, starts, free_region(_STARTS, tables.context.penalty.pilots), np.zeros(_STARTS))[0]


def _root(hessian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    eigenvalues, axes = np.linalg.eigh(-hessian * scale * scale[:, None])
    return scale[:, None] * axes / np.sqrt(np.maximum(np.abs(eigenvalues), 0.25))


def _is_within(mode: Mode, other: Mode) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(other.root, mode.integral.position - other.integral.position)) < 1)
