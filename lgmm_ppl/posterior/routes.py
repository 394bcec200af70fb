"""Sample by the fastest route that matches the true density.

tables: NUTS on the expanded curves. corrected: the same, with each move accepted or rejected against the rows.
rows: NUTS on the rows.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lgmm_ppl.estimation.estimate import GaussianFit
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.posterior.nuts import Sampler, run_chains
from lgmm_ppl.posterior.recovery import recover
from lgmm_ppl.posterior.target import Target, build_target

_CHECKED_DRAWS, _TRIAL_DRAWS = 32, 12
# The sd of the log importance weights bounds the bias of any posterior mean, in units of its posterior sd.
LARGEST_MISMATCH = 0.1
_CORRECTABLE_MISMATCH = 0.7  # about 60% of moves are still accepted


@dataclass(frozen=True, eq=False)
class Run:
    route: str
    statistics: dict[str, np.ndarray]  # (chains, draws)
    found: dict[str, Any]  # what `recover` returns, by (chains, draws)
    mismatch: float


def sample_checked(modes: list[Mode], gaussian: GaussianFit, sampler: Sampler, seed: int) -> Run:
    target, rows = build_target(modes, gaussian), modes[0].integral.curves.likelihood.data
    mismatch = _trial_mismatch(modes[0], target, seed)
    if mismatch < LARGEST_MISMATCH:
        run = _sample("tables", modes, target, sampler, seed)
        if (mismatch := run.mismatch) < LARGEST_MISMATCH:
            return run
        target = build_target(modes, gaussian, finer=1.5)  # the expansion had looked sound, so the grid may be to blame
    if mismatch < _CORRECTABLE_MISMATCH:
        return _sample("corrected", modes, target._replace(rows=rows), sampler, seed)
    return _sample("rows", modes, target._replace(rows=rows, expansion=None), sampler, seed)


def _trial_mismatch(mode: Mode, target: Target, seed: int) -> float:
    """A poor expansion can be unbounded, and chains would waste minutes on it. Try it on Laplace's approximation."""
    if target.expansion is None or not len(target.expansion.higher):
        return 0.0
    normals = np.random.default_rng(seed).standard_normal((_TRIAL_DRAWS, len(mode.root)))
    positions = mode.integral.position + normals @ mode.root.T
    return _mismatch(mode, positions, recover(mode.integral.parameterization, target, positions, seed)["loglik"])


def _sample(route: str, modes: list[Mode], target: Target, sampler: Sampler, seed: int) -> Run:
    positions, statistics = run_chains(modes, target, sampler, seed)
    flat = positions.reshape(-1, positions.shape[-1])
    found = recover(
        modes[0].integral.parameterization,
        target if target.rows is None else target._replace(expansion=None),
        flat,
        seed,
    )
    checked = np.linspace(0, len(flat) - 1, _CHECKED_DRAWS).astype(int)
    mismatch = _mismatch(modes[0], flat[checked], found["loglik"][checked])
    found = jax.tree.map(lambda part: part.reshape(*positions.shape[:2], *part.shape[1:]), found)
    return Run(route, statistics, found, mismatch)


def _mismatch(mode: Mode, positions: np.ndarray, logliks: np.ndarray) -> float:
    """The sd of the log importance weights that would turn the sampled density into the true one."""
    true = np.array([mode.integral.moved(position).loglik for position in positions])
    return float(np.std(true - logliks.sum(axis=1), ddof=1))
