"""Whether draws can be trusted, and how to sample on if they cannot."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lgmm_ppl.posterior.sampler.joint import JointRun
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampler.routes import LARGEST_MISMATCH, Run

_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400  # as Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) advise
# The rest are choices. Work is a count and not a clock, so that results repeat.
MOST_WORK = 4e9  # of all runs together: about a minute of one core
USABLE_MISMATCH = 0.3  # a bias of so many sds lowers a 95% interval's coverage to 94%
_MOST_ACCEPT, _MOST_THINNING = 0.995, 9
_SHORTER_STEPS_WORK = 1.6  # how many times more steps a raised target_accept takes


def next_sampler(sampler: Sampler, run: Run | JointRun, parameters: pd.DataFrame) -> Sampler:
    """Shorter steps for divergences, and longer chains for poor mixing. The same sampler if neither would help.

    Longer chains are thinned, so the number of draws stays as it was asked for.
    """
    if run.statistics["diverging"].any() and sampler.target_accept < _MOST_ACCEPT:
        sampler = sampler._replace(target_accept=min(1 - (1 - sampler.target_accept) / 5, _MOST_ACCEPT))
    mixes_poorly = parameters["r_hat"].max() > _LARGEST_R_HAT or parameters["ess_bulk"].min() < _LEAST_ESS
    could_pass = sampler.chains * sampler.draws >= 5 * _LEAST_ESS
    if mixes_poorly and could_pass and sampler.thinning < _MOST_THINNING:
        sampler = sampler._replace(thinning=3 * sampler.thinning)
    return sampler


def is_affordable(following: Sampler, sampler: Sampler, run: Run | JointRun, spent: float, times: float = 1) -> bool:
    """Whether the work so far, with that of another run, stays within the limit."""
    growth = following.iterations / sampler.iterations
    growth *= _SHORTER_STEPS_WORK if following.target_accept > sampler.target_accept else 1
    return spent + growth * run.work <= times * MOST_WORK


def cautions(
    sampler: Sampler, run: Run | JointRun, parameters: pd.DataFrame, shares: Collection[float] = ()
) -> list[str]:
    notes = []
    if len(shares) > 1:
        notes.append(
            f"The posterior has {len(shares)} modes, "
            f"with roughly {', '.join(f'{share:.0%}' for share in shares)} of its mass. Chains were started at each "
            "mode. If another warning says that they disagree, the flags depend on which mode is right."
        )
    if divergences := run.statistics["diverging"].sum():
        remedy = "Raise target_accept to 0.99, or use" if sampler.target_accept < 0.99 else "Use"
        notes.append(f"{divergences} draws diverged. {remedy} tighter priors or fewer components.")
    if deep := run.statistics["reached_max_treedepth"].sum():
        notes.append(
            f"{deep} draws reached the limit of {2**sampler.tree_depth - 1} steps (tree depth {sampler.tree_depth}). "
            "That does not bias the draws, but it slows mixing, so check R-hat and the effective sample size."
        )
    notes += mixing_cautions(parameters)
    if next_sampler(sampler, run, parameters) != sampler:
        notes.append("The sampler was not rerun to fix these problems, because the estimated cost was over its limit.")
    if run.mismatch == np.inf:
        notes.append("The draws are far from the true posterior. Do not use them; lgmm.sample samples every site.")
    elif not run.mismatch < LARGEST_MISMATCH:
        advice = (
            "That is small."
            if run.mismatch < USABLE_MISMATCH
            else "That is too much: do not grade or flag centres from these draws."
        )
        notes.append(
            f"The posterior is approximate, and a posterior mean may be off by up to {run.mismatch:.2g} posterior sds. "
            f"{advice} The figure is the sd of the log importance weights against the true density."
        )
    return notes


def mixing_cautions(parameters: pd.DataFrame) -> list[str]:
    notes = []
    if parameters["r_hat"].max() > _LARGEST_R_HAT:
        notes.append(
            f"The chains disagree: R-hat is {parameters['r_hat'].max():.3f} for {parameters['r_hat'].idxmax()}. "
            "Take more draws; if that does not help, use tighter priors or fewer components."
        )
    if parameters["ess_bulk"].min() < _LEAST_ESS:
        notes.append(
            f"{parameters['ess_bulk'].idxmin()} has only {parameters['ess_bulk'].min():.0f} effective draws. "
            "Take more draws."
        )
    return notes
