"""Starting mixtures. They depend on the predicted gammas only as a set, so labels and row order do not matter."""

import dataclasses

import numpy as np

from lgmm_ppl.density.mixing import Mixture
from lgmm_ppl.estimation.em import Tables, free_region, run_em, select


def paper_start(tables: Tables, gammas: np.ndarray, spread: float) -> Mixture:
    """A mixture fitted to the one-component predictions as if they were observed."""
    count = tables.coordinates.components
    means = np.quantile(gammas, (np.arange(count) + 0.5) / count)
    start = Mixture(np.full((1, count), 1 / count), means[None], np.full((1, count), spread / count))
    observed = np.zeros_like(tables.likelihoods)
    observed[np.arange(len(gammas)), np.searchsorted((tables.nodes[1:] + tables.nodes[:-1]) / 2, gammas)] = 1
    region = free_region(1, tables.context.penalty.pilots)
    return run_em(dataclasses.replace(tables, likelihoods=observed), start, region, 15)[0]


def all_starts(tables: Tables, gammas: np.ndarray, spread: float, count: int, seed: int) -> Mixture:
    """The paper's start, one with a small component in each tail, and random ones: `count` in all."""
    rng, shape = np.random.default_rng(seed), (count, tables.coordinates.components)
    anywhere = rng.uniform(gammas.min() - spread / 2, gammas.max() + spread / 2, shape)
    means = np.where(rng.random(shape) < 0.7, np.quantile(gammas, rng.random(shape)), anywhere)
    weights = rng.dirichlet(np.full(shape[1], 2.0), count)
    sds = spread * np.exp(rng.uniform(np.log(0.15), np.log(1.3), shape))
    for row, tail in zip(range(1, count), (gammas.min(), gammas.max()), strict=False):
        means[row] = np.quantile(gammas, np.linspace(0, 1, shape[1] + 1)[:-1])
        means[row, 0] = tail
        weights[row, 0] = 0.01
    starts = Mixture(weights / weights.sum(axis=1, keepdims=True), means, sds)
    for part, first in zip(starts, paper_start(tables, gammas, spread), strict=True):
        part[0] = first[0]
    return within_priors(tables, starts)


def within_priors(tables: Tables, starts: Mixture) -> Mixture:
    """Move the starts that a bounded or ordered prior rules out."""
    coordinates, context = tables.coordinates, tables.context
    pilots = np.broadcast_to(context.penalty.pilots, starts.means.shape)
    for row in np.flatnonzero(tables.expect(starts, pilots)[0] == -np.inf):
        start = select(select(starts, row), np.argsort(starts.means[row]))
        position = coordinates.encode(start, coordinates.layout.split(tables.position), context)
        for part, moved in zip(starts, coordinates.mixture(position, context), strict=True):
            part[row] = moved
    return starts
