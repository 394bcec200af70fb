"""Whether draws can be trusted, and how to sample on if they cannot."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from lgmm_ppl.posterior.sampler.joint import JointRun
from lgmm_ppl.posterior.sampler.nuts import Sampler
from lgmm_ppl.posterior.sampler.routes import LARGEST_MISMATCH, SMALL_MISMATCH, USABLE_MISMATCH, Run

# As Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) advise
_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400
# The rest are choices. Work is a count and not a clock, so that results repeat.
MOST_WORK = 4e9  # of all runs together: about a minute of one core
_MOST_ACCEPT = 0.995
_MOST_THINNING = 9
_SHORTER_STEPS_WORK = 1.6  # how many times more steps a raised target_accept takes


AnyRun = TypeVar("AnyRun", Run, JointRun)


@dataclass(frozen=True, eq=False)
class Attempt(Generic[AnyRun]):
    """One run of the sampler, with its diagnostics."""

    sampler: Sampler
    run: AnyRun
    parameters: pd.DataFrame  # their summaries, with R-hat and the effective sample size
    further: pd.DataFrame | None = None  # the same, of anything else whose mixing is checked

    @property
    def checked(self) -> pd.DataFrame:
        return pd.concat([self.parameters, self.further])


def until_healthy(
    attempt: Callable[[Sampler], Attempt[AnyRun]],
    sampler: Sampler,
    *,
    spent: float = 0.0,
    patience: float = 1,
    is_hopeless: Callable[[AnyRun], bool] = lambda run: False,
) -> tuple[Attempt[AnyRun], float]:
    """Sample again for as long as that would help and can be afforded. Gives the last attempt, and all the work."""
    while True:
        last = attempt(sampler)
        spent += last.run.work
        sampler = next_sampler(last)
        would_help = sampler != last.sampler and not is_hopeless(last.run)
        if not would_help or not is_affordable(sampler, last, spent, patience):
            return last, spent


def next_sampler(last: Attempt[AnyRun]) -> Sampler:
    """Shorter steps for divergences, and longer chains for poor mixing. The same sampler if neither would help.

    Longer chains are thinned, so the number of draws stays as it was asked for.
    """
    sampler = last.sampler
    parameters = last.checked
    if last.run.statistics["diverging"].any() and sampler.target_accept < _MOST_ACCEPT:
        sampler = sampler._replace(target_accept=min(1 - (1 - sampler.target_accept) / 5, _MOST_ACCEPT))
    mixes_poorly = parameters["r_hat"].max() > _LARGEST_R_HAT or parameters["ess_bulk"].min() < _LEAST_ESS
    could_pass = sampler.chains * sampler.draws >= 5 * _LEAST_ESS
    if mixes_poorly and could_pass and sampler.thinning < _MOST_THINNING:
        sampler = sampler._replace(thinning=3 * sampler.thinning)
    return sampler


def is_affordable(following: Sampler, last: Attempt[AnyRun], spent: float, patience: float = 1) -> bool:
    """Whether the work so far, with that of another run, stays within the limit."""
    growth = following.iterations / last.sampler.iterations
    if following.target_accept > last.sampler.target_accept:
        growth *= _SHORTER_STEPS_WORK
    return spent + growth * last.run.work <= patience * MOST_WORK


def cautions(last: Attempt[AnyRun], shares: Collection[float] = ()) -> list[str]:
    """`shares` are those of the posterior's modes."""
    sampler = last.sampler
    run = last.run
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
    notes += mixing_cautions(last.checked)
    if next_sampler(last) != sampler:
        notes.append("The sampler was not rerun to fix these problems, because the estimated cost was over its limit.")
    if run.mismatch == np.inf:
        notes.append("The draws are far from the true posterior. Do not use them; lgmm.sample samples every site.")
    elif not run.mismatch < LARGEST_MISMATCH:
        advice = "That is too much: do not grade or flag centres from these draws."
        if run.mismatch < SMALL_MISMATCH:
            advice = "That is small."
        elif run.mismatch < USABLE_MISMATCH:
            advice = "The centres' intervals and lFDR are usually still nearer the truth than the fit's own."
        notes.append(
            f"The posterior is approximate, and a posterior mean may be off by about {run.mismatch:.2g} posterior sds. "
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
