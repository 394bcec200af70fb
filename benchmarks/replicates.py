"""The cost of one simulated table: in `lgmm.power`, in `lgmm.bootstrap`, in a user's loop, and in lme4's bootMer."""

import multiprocessing
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import lgmm_ppl as lgmm
from benchmarks.real_files import Timed

TABLES = 40
_R_SCRIPT = """
arguments <- commandArgs(TRUE)
fit <- lme4::glmer(as.formula(arguments[2]), read.csv(arguments[1]), family = binomial)
cat(system.time(lme4::bootMer(fit, lme4::fixef, as.integer(arguments[3])))[["elapsed"]])
"""


def _per_table(work: Callable[[], object]) -> dict[str, float]:
    """The first run compiles, and is not counted."""
    work()
    start = time.perf_counter()
    work()
    return {"seconds": (time.perf_counter() - start) / TABLES}


def _fit() -> lgmm.Fit:
    sim = lgmm.simulate("model0")
    return lgmm.fit(sim.formula, sim.data, 1)


def users_loop(folder: Path) -> Timed:
    """A fit and the outlier test, on tables that have been simulated already."""
    sims = [lgmm.simulate("model0", seed=seed) for seed in range(TABLES)]
    return lambda: _per_table(lambda: [lgmm.outliers(lgmm.fit(sim.formula, sim.data, 1)) for sim in sims])


def power(folder: Path, workers: int = 0) -> Timed:
    """Every rule. A replicate has two tables: one with nothing planted, and one with a doubling."""
    fit = _fit()

    def timed() -> dict[str, float]:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) if workers else nullcontext() as pool:
            return _per_table(lambda: lgmm.power(fit, replicates=TABLES // 2, executor=pool))

    return timed


def bootstrap(folder: Path) -> Timed:
    fit = _fit()
    return lambda: _per_table(lambda: lgmm.bootstrap(fit, lambda sim: sim.refit().coefficients["estimate"], TABLES))


def boot_mer(folder: Path) -> Timed:
    sim = lgmm.simulate("model0")
    sim.data.to_csv(folder / "model0.csv", index=False)

    def timed() -> dict[str, float]:
        command = ["Rscript", "-", str(folder / "model0.csv"), sim.formula, str(TABLES)]
        output = subprocess.run(command, input=_R_SCRIPT, check=True, capture_output=True, text=True).stdout
        return {"seconds": float(output.split()[-1]) / TABLES}

    return timed
