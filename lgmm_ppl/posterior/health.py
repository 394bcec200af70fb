"""Whether draws can be trusted, and how to sample on if they cannot."""

import numpy as np
import pandas as pd

from lgmm_ppl.posterior.sampler.nuts import TREE_DEPTH, Sampler
from lgmm_ppl.posterior.sampler.routes import LARGEST_MISMATCH, Run

_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400
_MOST_WORK = 4e9  # for one further run: about a minute of one core. A count, not a clock, so that results repeat
_MOST_ACCEPT, _MOST_THINNING = 0.995, 9


def next_sampler(sampler: Sampler, run: Run, parameters: pd.DataFrame) -> Sampler | None:
    """Shorter steps for divergences, and longer chains for poor mixing. None if all is well, or the bound is reached.

    Longer chains are thinned, so the number of draws stays as it was asked for.
    """
    better, growth = sampler, 1.0
    if run.statistics["diverging"].any() and sampler.target_accept < _MOST_ACCEPT:
        better, growth = better._replace(target_accept=min(1 - (1 - sampler.target_accept) / 5, _MOST_ACCEPT)), 1.6
    mixes_poorly = parameters["r_hat"].max() > _LARGEST_R_HAT or parameters["ess_bulk"].min() < _LEAST_ESS
    could_pass = sampler.chains * sampler.draws >= 5 * _LEAST_ESS
    if mixes_poorly and could_pass and sampler.thinning < _MOST_THINNING:
        better, growth = better._replace(thinning=3 * sampler.thinning), 2.6 * growth
    return better if better != sampler and growth * run.work <= _MOST_WORK else None


def cautions(sampler: Sampler, run: Run, parameters: pd.DataFrame, shares: np.ndarray) -> list[str]:
    notes = []
    if len(shares) > 1:
        notes.append(
            f"The posterior has {len(shares)} modes, "
            f"holding roughly {', '.join(f'{share:.0%}' for share in shares)} of it. "
            "Chains started at each. If R-hat is high they did not mix, and the flags depend on which is right."
        )
    if divergences := run.statistics["diverging"].sum():
        remedy = "Raise target_accept to 0.99, or use" if sampler.target_accept < 0.99 else "Use"
        notes.append(f"{divergences} draws diverged. {remedy} tighter priors or fewer components.")
    if deep := run.statistics["reached_max_treedepth"].sum():
        notes.append(
            f"{deep} draws reached the limit of {2**TREE_DEPTH - 1} steps (tree depth {TREE_DEPTH}). That slows the "
            "chains' mixing, which R-hat and the effective draws measure, but does not bias them."
        )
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
    if not run.mismatch < LARGEST_MISMATCH:
        notes.append(
            f"The sampler's quadrature misses the true density (log weights have sd {run.mismatch:.2g}), so the "
            "posterior is approximate. A prior that keeps the sds moderate usually mends this."
        )
    return notes
