"""Starting mixtures. They depend on the predicted gammas only as a set, so labels and row order do not matter."""

import dataclasses

import numpy as np

from lgmm_ppl.estimation.em import Problem, e_step, run_em, unconstrained
from lgmm_ppl.likelihood.mixture import Mixture

# The random starts' laws are choices.
_AMONG_CENTERS = 0.7  # the share of means drawn from the predicted gammas, and not evenly over their range
_LEAST_SD = 0.15  # times the one-component sd
_MOST_SD = 1.3  # likewise
_TAIL_WEIGHT = 0.01  # of a small component in a tail


def paper_start(problem: Problem, gammas: np.ndarray, sd: float) -> Mixture:
    """Section 3.1: a mixture fitted to the one-component predictions as if they were observed."""
    count = problem.parameterization.components
    means = np.quantile(gammas, (np.arange(count) + 0.5) / count)
    start = Mixture(weights=np.full((1, count), 1 / count), means=means[None], sds=np.full((1, count), sd / count))

    # An observed gamma has all its likelihood at the nearest node.
    midpoints = (problem.nodes[1:] + problem.nodes[:-1]) / 2
    observed = np.zeros_like(problem.likelihoods)
    observed[np.arange(len(gammas)), np.searchsorted(midpoints, gammas)] = 1

    as_observed = dataclasses.replace(problem, likelihoods=observed)
    trail, _ = run_em(as_observed, start, unconstrained(1, problem.hyper.penalty.pilots), steps=15)
    return trail.select(-1)


def all_starts(problem: Problem, gammas: np.ndarray, sd: float, count: int, seed: int) -> Mixture:
    """The paper's start, one with a small component in each tail, and random ones: `count` in all."""
    rng = np.random.default_rng(seed)
    components = problem.parameterization.components
    shape = (count, components)
    anywhere = rng.uniform(gammas.min() - sd / 2, gammas.max() + sd / 2, shape)
    is_among_centers = rng.random(shape) < _AMONG_CENTERS
    among_centers = np.quantile(gammas, rng.random(shape))
    means = np.where(is_among_centers, among_centers, anywhere)
    weights = rng.dirichlet(np.full(components, 2.0), count)
    sds = sd * np.exp(rng.uniform(np.log(_LEAST_SD), np.log(_MOST_SD), shape))

    # The second and third starts have a small component in a tail.
    for row, tail in zip(range(1, count), (gammas.min(), gammas.max()), strict=False):
        means[row] = np.quantile(gammas, np.linspace(0, 1, components + 1)[:-1])
        means[row, 0] = tail
        weights[row, 0] = _TAIL_WEIGHT
    starts = Mixture(weights / weights.sum(axis=1, keepdims=True), means, sds)

    # The first is the paper's.
    for part, first in zip(starts, paper_start(problem, gammas, sd), strict=True):
        part[0] = first[0]
    return within_priors(problem, starts)


def within_priors(problem: Problem, starts: Mixture) -> Mixture:
    """Move the starts that a bounded or ordered prior rules out."""
    parameterization = problem.parameterization
    hyper = problem.hyper
    pilots = np.broadcast_to(hyper.penalty.pilots, starts.means.shape)
    others = parameterization.layout.split(problem.position)
    is_ruled_out = e_step(problem, starts, pilots).objective == -np.inf
    for row in np.flatnonzero(is_ruled_out):
        # Encoding moves a value that is outside its prior's support to the middle of it.
        position = parameterization.encode(starts.select(row).by_mean(), others, hyper)
        for part, moved in zip(starts, parameterization.mixture(position, hyper), strict=True):
            part[row] = moved
    return starts
