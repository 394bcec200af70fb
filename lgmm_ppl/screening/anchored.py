"""The distribution of the usual centres, estimated so that outliers cannot widen it. Arrays in, arrays out.

The usual centres are Normal(mean, sd^2). A small share of centres, possibly none, lies several sds below, and another
above. This is the paper's mixture with its outer components anchored by priors, so a dozen centres identify it. Its
posterior is summed over a lattice, and dividing by one centre's marginal likelihood leaves that centre out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_SHARES = np.array([0, 0.002, 0.006, 0.015, 0.04, 0.08, 0.15])  # of outliers on one side
_SHARE_PRIOR = np.array([0.4, 0.1, 0.12, 0.13, 0.12, 0.08, 0.05])
_DISTANCES = np.array([3.0, 4.5, 7.0, 12.0])  # of the outer components, in sds of the usual centres
_DISTANCE_PRIOR = np.array([0.35, 0.3, 0.2, 0.15])
_OUTER_WIDTH = 1 / 3.5  # an outer component's sd, over its distance
_MEANS, _SDS = 13, 22  # the lattice's size
_NEGLIGIBLE = 10.0  # in log posterior
_SMALLEST_SAMPLE = 40


class Scale(NamedTuple):
    """Rough and robust figures that place the grid and the lattice."""

    middle: float
    spread: float  # of the centres' own estimates; also the scale of the sd's half-Cauchy prior
    noise: float  # the error of a fairly precise centre's own estimate

    def grid(self) -> np.ndarray:
        reach = np.arcsinh(max(12, 8 * self.noise / self.spread))
        return self.middle + self.spread * np.sinh(np.linspace(-reach, reach, 321))


class _Lattice(NamedTuple):
    means: np.ndarray
    sds: np.ndarray
    outer: np.ndarray  # (settings, 3): the places in their lists of the low share, the high share and the distance


def usual_distributions(likelihoods: np.ndarray, order: np.ndarray, scale: Scale, power: float) -> np.ndarray:
    """For each centre, the masses on `scale.grid()` of a usual centre's gamma, given all the other centres.

    `likelihoods` is (centres, grid), and `order` sorts the centres by their own estimates. The likelihood is raised
    to `power`, the share of the centres' degrees of freedom that the coefficients leave.
    """
    count = len(likelihoods)
    lattice = _Lattice(
        scale.middle + scale.spread * min(1.5 + 6 / count, 12 / np.sqrt(count)) * np.linspace(-1, 1, _MEANS),
        scale.spread * np.sinh(np.linspace(0.03, np.arcsinh(1.5 + 20 / count), _SDS)),
        np.indices((len(_SHARES), len(_SHARES), len(_DISTANCES))).reshape(3, -1).T,
    )
    # Many centres make the posterior narrow. Evenly spaced samples of them find out cheaply where it lies.
    for step in (256, 64, 16, 4):
        if count >= step * _SMALLEST_SAMPLE:
            lattice = _narrowed(lattice, _posterior(likelihoods[order[step // 2 :: step]], lattice, scale, power)[0])
    _, without_own, usual = _posterior(likelihoods, lattice, scale, power)
    return softmax(without_own, axis=0).T @ usual


def _posterior(
    likelihoods: np.ndarray, lattice: _Lattice, scale: Scale, power: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By (mean, sd): the log posterior of each outer setting, the log posterior without each centre, and the masses."""
    grid, (low, high, distance) = scale.grid(), lattice.outer.T
    means, sds = (axis.ravel() for axis in np.meshgrid(lattice.means, lattice.sds, indexing="ij"))
    widths = np.tile(np.gradient(lattice.sds), len(lattice.means))
    log_prior = np.log(widths / (1 + (sds / scale.spread) ** 2))[:, None] + np.log(
        _SHARE_PRIOR[low] * _SHARE_PRIOR[high] * _DISTANCE_PRIOR[distance]
    )
    # The components: the usual one, then a low and a high one at each distance
    offsets = np.hypot(sds, scale.noise / 2)[:, None] * np.concatenate([[0], -_DISTANCES, _DISTANCES])
    component_sds = np.maximum(np.where(offsets == 0, sds[:, None], _OUTER_WIDTH * np.abs(offsets)), scale.spread / 70)
    z = (grid - (means[:, None] + offsets)[..., None]) / component_sds[..., None]
    masses = np.exp(-np.minimum(z**2 / 2, 200)) * np.gradient(grid)
    masses /= masses.sum(axis=2, keepdims=True)
    weights, settings = np.zeros((len(low), offsets.shape[1])), np.arange(len(low))
    weights[:, 0] = 1 - _SHARES[low] - _SHARES[high]
    weights[settings, 1 + distance], weights[settings, 1 + len(_DISTANCES) + distance] = _SHARES[low], _SHARES[high]

    log_posterior, without_own = log_prior.copy(), np.empty((len(means), len(likelihoods)))
    for point, components in enumerate(masses):
        marginals = weights @ (components @ likelihoods.T)  # (settings, centres)
        log_posterior[point] += power * np.log(marginals).sum(axis=1)
        top = log_posterior[point].max()
        inverse = 1 / marginals if power == 1 else marginals**-power
        without_own[point] = top + np.log(np.exp(np.maximum(log_posterior[point] - top, -400)) @ inverse)
    return log_posterior, without_own, masses[:, 0]


def _narrowed(lattice: _Lattice, log_posterior: np.ndarray) -> _Lattice:
    held = (log_posterior > log_posterior.max() - _NEGLIGIBLE).reshape(len(lattice.means), len(lattice.sds), -1)

    def span(points: np.ndarray, kept: np.ndarray) -> np.ndarray:
        first, last = np.flatnonzero(kept)[[0, -1]]
        low, high = np.interp([first - 0.5, last + 0.5], np.arange(len(points)), points)
        return np.linspace(low, high, len(points))

    return _Lattice(
        span(lattice.means, held.any(axis=(1, 2))),
        span(lattice.sds, held.any(axis=(0, 2))),
        lattice.outer[held.any(axis=(0, 1))],
    )
