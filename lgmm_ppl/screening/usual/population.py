"""The distribution of the usual centres, estimated so that outliers cannot widen it. Arrays in, arrays out.

The usual centres follow a sinh-arcsinh law (Jones and Pewsey, 2009), which is a bell curve that may be skewed. A small
share of centres, possibly none, lies several sds below, and another above. This is the paper's mixture with its outer
components anchored by priors, so a dozen centres identify it. Its posterior is summed over a lattice, and dividing by
one centre's marginal likelihood leaves that centre out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from lgmm_ppl.likelihood.tails import Tails
from lgmm_ppl.screening.usual.scale import Scale

# The priors are choices. docs/flags.md states them, and `python -m inference.outliers` measures the rates they give.
_SKEWS = np.array([-0.6, -0.3, 0, 0.3, 0.6])
_SKEW_PRIOR = np.array([0.125, 0.125, 0.5, 0.125, 0.125])
_SHARES = np.array([0, 0.004, 0.015, 0.05, 0.13])  # of outliers on one side
_SHARE_PRIOR = np.array([0.4, 0.18, 0.17, 0.16, 0.09])
_DISTANCES = np.array([3.0, 4.5, 7.0, 12.0])  # of the outer components, in sds of the usual centres
_DISTANCE_PRIOR = np.array([0.35, 0.3, 0.2, 0.15])
_OUTER_WIDTH = 1 / 3.5  # an outer component's sd, over its distance
_LEAST_UNIT = 0.5  # in noises. It keeps the outer components away from usual centres that are all alike
_MEDIAN_RANGE = 1.5  # in spreads either side of the middle, over which the median's prior is flat
_LEAST_SD = 0.03  # in spreads. From here to the next, the sd's prior is half-Cauchy with a scale of 1
_MOST_SD = 5.0

# These choices set only the accuracy and the cost.
_FIRST_MEDIANS = 13  # on the first lattice
_FIRST_SDS = 16
_LATER_SIZE = 11  # medians, and as many sds, on each finer one
_NEGLIGIBLE = 8.0  # in log posterior
_LARGEST_MASS = 0.8  # on one median or one sd. More means that the lattice's step is over two posterior sds
_MOST_ZOOMS = 4
_OVERHANG = 0.75  # of a finer lattice beyond the points that hold the posterior, in steps
_SAMPLE_STEPS = (256, 64, 16, 4)  # a sample is every 256th centre, then every 64th, and so on
_SMALLEST_SAMPLE = 40
_TINY = 1e-36  # stands for a marginal likelihood of 0
_BLOCK = 8  # centres whose marginal likelihoods share one logarithm. Their product cannot underflow


class _Lattice(NamedTuple):
    """The values of the population's parameters over which the posterior is summed: every combination of the three."""

    medians: np.ndarray
    sds: np.ndarray
    settings: np.ndarray  # (settings, 4): the places in their lists of the skew, low share, high share and distance

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a median and an sd, as two columns."""
        medians, sds = np.meshgrid(self.medians, self.sds, indexing="ij")
        return medians.reshape(-1, 1), sds.reshape(-1, 1)


class _Posterior(NamedTuple):
    """The log posterior on a lattice, up to constants."""

    whole: np.ndarray  # (medians, sds, settings)
    without_own: np.ndarray  # (medians, sds, skews, centres): given all centres but one


def usual_distributions(likelihoods: np.ndarray, scale: Scale, power: float, tails: Tails) -> np.ndarray:
    """For each centre, the masses on `scale.grid` of a usual centre's gamma, given all the other centres.

    p(gamma | y_-i) = sum_phi p(phi | y_-i) usual(gamma | phi), over the lattice's parameters phi

    `likelihoods` is (centres, the grid's near nodes). They are raised to `power`, the share of the centres' degrees of
    freedom that the coefficients leave. `tails` are those of the usual centres, before any skew.
    """
    lattice = _first_lattice(scale)

    # Many centres make the posterior narrow. Evenly spaced samples of them find out cheaply where it lies.
    locations = likelihoods @ scale.grid[scale.is_near] / likelihoods.sum(axis=1)
    order = np.argsort(locations, kind="stable")
    for step in _SAMPLE_STEPS:
        if len(order) >= step * _SMALLEST_SAMPLE:
            sample = likelihoods[order[step // 2 :: step]]
            lattice = _narrowed(lattice, _posterior(sample, lattice, scale, power, tails))

    posterior = _posterior(likelihoods, lattice, scale, power, tails)
    for _ in range(_MOST_ZOOMS):
        if _is_resolved(posterior):
            break
        lattice = _narrowed(lattice, posterior)
        posterior = _posterior(likelihoods, lattice, scale, power, tails)

    weights = softmax(posterior.without_own.reshape(-1, len(likelihoods)), axis=0)  # p(phi | y_-i)
    usual = _usual_masses(scale.grid, lattice, tails).reshape(len(weights), -1)
    return weights.T @ usual


def _first_lattice(scale: Scale) -> _Lattice:
    """The priors' whole range."""
    medians = scale.middle + scale.spread * _MEDIAN_RANGE * np.linspace(-1, 1, _FIRST_MEDIANS)
    sds = scale.spread * np.sinh(np.linspace(np.arcsinh(_LEAST_SD), np.arcsinh(_MOST_SD), _FIRST_SDS))
    choices = (len(_SKEWS), len(_SHARES), len(_SHARES), len(_DISTANCES))
    return _Lattice(medians=medians, sds=sds, settings=np.indices(choices).reshape(4, -1).T)


def _posterior(likelihoods: np.ndarray, lattice: _Lattice, scale: Scale, power: float, tails: Tails) -> _Posterior:
    """The posterior of the parameters phi, given all the centres and given all but one.

    g(gamma | phi) = (1 - below - above) usual(gamma) + below low(gamma) + above high(gamma)
    m_i(phi) = sum_gamma L_i(gamma) g(gamma | phi)
    p(phi | y) is proportional to p(phi) prod_i m_i(phi)^power
    p(phi | y_-i) is proportional to p(phi | y) / m_i(phi)^power
    """
    grid = scale.grid[scale.is_near]
    usual = _usual_masses(grid, lattice, tails)
    outer = _outer_masses(grid, lattice, scale.noise, tails)
    masses = np.concatenate([usual, outer], axis=1)  # (points, components, grid)

    # Each setting gives weight to three of those components.
    skew, low, high, distance = lattice.settings.T
    has_skew = np.eye(len(_SKEWS))[skew]
    has_distance = np.eye(len(_DISTANCES))[distance]
    below = _SHARES[low, None]
    above = _SHARES[high, None]
    weights = np.hstack([(1 - below - above) * has_skew, below * has_distance, above * has_distance])

    sd_prior = np.gradient(lattice.sds) / (1 + (lattice.sds / scale.spread) ** 2)  # a cell's width times its density
    point_prior = np.tile(sd_prior, len(lattice.medians))
    setting_prior = _SKEW_PRIOR[skew] * _SHARE_PRIOR[low] * _SHARE_PRIOR[high] * _DISTANCE_PRIOR[distance]
    whole = np.log(np.outer(point_prior, setting_prior))

    count = len(likelihoods)
    without_own = np.empty((len(whole), len(_SKEWS), count))
    padded = np.pad(likelihoods, ((0, -count % _BLOCK), (0, 0)), constant_values=1)  # flat curves change nothing
    for point, components in enumerate(masses):
        marginals = (padded @ components.T + _TINY) @ weights.T  # m_i: (centres, settings)
        block_products = marginals.reshape(_BLOCK, -1, len(weights)).prod(axis=0)
        whole[point] += power * np.log(block_products).sum(axis=0)

        # Divide by each centre's own m_i, and sum over the shares and distances, which leave the usual law alone.
        inverse = np.reciprocal(marginals, out=marginals) if power == 1 else marginals**-power
        top = whole[point].max()
        relative = np.maximum(np.exp(whole[point] - top), _TINY**2)
        by_skew = inverse[:count] @ (has_skew * relative[:, None])
        without_own[point] = top + np.log(by_skew + _TINY**2).T

    shape = (len(lattice.medians), len(lattice.sds))
    return _Posterior(whole=whole.reshape(*shape, -1), without_own=without_own.reshape(*shape, len(_SKEWS), -1))


def _usual_masses(grid: np.ndarray, lattice: _Lattice, tails: Tails) -> np.ndarray:
    """(points, skews, grid). Whatever the skew, the median stays put and the quartiles stay as far apart.

    z = sinh(arcsinh(x) - skew) follows `tails`, where x = cosh(skew) (gamma - median) / sd + sinh(skew)
    """
    medians, sds = lattice.points
    cosh = np.cosh(_SKEWS)[:, None]
    sinh = np.sinh(_SKEWS)[:, None]
    x = ((_edges(grid) - medians) / sds)[:, None] * cosh + sinh
    z = x * cosh - np.sqrt(1 + x**2) * sinh
    return _masses(z, tails)


def _outer_masses(grid: np.ndarray, lattice: _Lattice, noise: float, tails: Tails) -> np.ndarray:
    """(points, components, grid): a low Gaussian at each distance, and then a high one."""
    medians, sds = lattice.points
    stretch = tails.stretch(_DISTANCES[0])  # with heavy tails, the outer components move out to the same tail area
    unit = np.hypot(stretch * sds, _LEAST_UNIT * noise)
    offsets = (unit * np.append(-_DISTANCES, _DISTANCES))[..., None]  # of their means from the median
    outer_sds = _OUTER_WIDTH * np.abs(offsets)
    z = (_edges(grid) - medians[..., None] - offsets) / outer_sds
    return _masses(z, Tails())


def _edges(grid: np.ndarray) -> np.ndarray:
    return (grid[1:] + grid[:-1]) / 2


def _masses(z: np.ndarray, tails: Tails) -> np.ndarray:
    """Between standardized edges, and beyond the first and last. Both tails keep all their digits."""
    beyond = tails.beyond(z)
    is_upper = z > 0
    # The cdf, less 1 above the median. The cell that holds the median gets that 1 back.
    shifted_cdf = np.where(is_upper, -beyond, beyond)
    holds_median = np.diff(is_upper, prepend=False, append=True)
    return np.maximum(np.diff(shifted_cdf, prepend=0, append=0) + holds_median, 0)


def _is_resolved(posterior: _Posterior) -> bool:
    """Whether the lattice is fine enough: no one median or sd holds most of the posterior."""
    masses = softmax(posterior.whole)
    by_median = masses.sum(axis=(1, 2))
    by_sd = masses.sum(axis=(0, 2))
    return bool(max(by_median.max(), by_sd.max()) < _LARGEST_MASS)


def _narrowed(lattice: _Lattice, posterior: _Posterior) -> _Lattice:
    """A finer lattice on the part that holds the posterior, whichever centre is left out."""
    by_point = logsumexp(posterior.without_own, axis=2)
    held = (by_point > by_point.max(axis=(0, 1)) - _NEGLIGIBLE).any(axis=2)
    by_setting = posterior.whole.max(axis=(0, 1))

    def span(points: np.ndarray, kept: np.ndarray) -> np.ndarray:
        first, last = np.flatnonzero(kept)[[0, -1]]
        places = np.linspace(max(first - _OVERHANG, 0), min(last + _OVERHANG, len(points) - 1), _LATER_SIZE)
        return np.interp(places, np.arange(len(points)), points)

    return _Lattice(
        medians=span(lattice.medians, held.any(axis=1)),
        sds=span(lattice.sds, held.any(axis=0)),
        settings=lattice.settings[by_setting > by_setting.max() - _NEGLIGIBLE],
    )
