"""Starting mixtures. They depend on the predicted gammas only as a set, so labels and row order do not matter."""

import dataclasses

import numpy as np

from lgmm_ppl.estimation.em import Problem, e_step, run_em, unconstrained
from lgmm_ppl.likelihood.mixture import Mixture

# The random starts' laws are choices.
_AMONG_CENTERS = 0.7  # the share of means drawn from the predicted gammas, and not evenly over their range
_LEAST_SD, _MOST_SD = 0.15, 1.3  # times the one-component sd
_TAIL_WEIGHT = 0.01


def paper_start(problem: Problem, gammas: np.ndarray, sd: float) -> Mixture:
    """Section 3.1: a mixture fitted to the one-component predictions as if they were observed."""
    count = problem.parameterization.components
    means = np.quantile(gammas, (np.arange(count) + 0.5) / count)
    start = Mixture(np.full((1, count), 1 / count), means[None], np.full((1, count), sd / count))
    observed = np.zeros_like(problem.likelihoods)
    observed[np.arange(len(gammas)), np.searchsorted((problem.nodes[1:] + problem.nodes[:-1]) / 2, gammas)] = 1
    constraints = unconstrained(1, problem.hyper.penalty.pilots)
    return run_em(dataclasses.replace(problem, likelihoods=observed), start, constraints, 15)[0].select(-1)


def all_starts(problem: Problem, gammas: np.ndarray, sd: float, count: int, seed: int) -> Mixture:
    """The paper's start, one with a small component in each tail, and random ones: `count` in all."""
    rng, shape = np.random.default_rng(seed), (count, problem.parameterization.components)
    anywhere = rng.uniform(gammas.min() - sd / 2, gammas.max() + sd / 2, shape)
    means = np.where(rng.random(shape) < _AMONG_CENTERS, np.quantile(gammas, rng.random(shape)), anywhere)
    weights = rng.dirichlet(np.full(shape[1], 2.0), count)
    sds = sd * np.exp(rng.uniform(np.log(_LEAST_SD), np.log(_MOST_SD), shape))
    for row, tail in zip(range(1, count), (gammas.min(), gammas.max()), strict=False):
        means[row] = np.quantile(gammas, np.linspace(0, 1, shape[1] + 1)[:-1])
        means[row, 0] = tail
        weights[row, 0] = _TAIL_WEIGHT
    starts = Mixture(weights / weights.sum(axis=1, keepdims=True), means, sds)
    for part, first in zip(starts, paper_start(problem, gammas, sd), strict=True):
        part[0] = first[0]
    return within_priors(problem, starts)


def within_priors(problem: Problem, starts: Mixture) -> Mixture:
    """Move the starts that a bounded or ordered prior rules out."""
    parameterization, hyper = problem.parameterization, problem.hyper
    pilots = np.broadcast_to(hyper.penalty.pilots, starts.means.shape)
    for row in np.flatnonzero(e_step(problem, starts, pilots).objective == -np.inf):
        start = starts.select(row).by_mean()
        position = parameterization.encode(start, parameterization.layout.split(problem.position), hyper)
        for part, moved in zip(starts, parameterization.mixture(position, hyper), strict=True):
            part[row] = moved
    return starts
