"""What each speed trick saves. A job is timed in fresh processes, alternately with and without the trick."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from benchmarks.jobs import JOBS, write_registry
from lgmm_ppl.posterior.sampler import coreset
from lgmm_ppl.support import compilation


def _optimize_everything() -> None:
    vars(compilation)["_is_known"] = lambda option, value: False


def _exact_shapes() -> None:
    """Without padding to blocks of one shape. The rows keep their chunks, which also bound the memory."""
    plain: dict[Callable[..., object], object] = {
        compilation.blocks: lambda array, size: [array[start : start + size] for start in range(0, len(array), size)],
        compilation.rounded_up: lambda count, multiple: int(count),
    }
    for module in [module for name, module in sys.modules.items() if name.startswith("lgmm_ppl")]:
        for function, replacement in plain.items():  # each module holds the function under its own name
            if vars(module).get(function.__name__) is function:
                setattr(module, function.__name__, replacement)


def _all_centers() -> None:
    coreset.LEAST_CENTERS = sys.maxsize


# trick -> (how to turn it off, the job, whether the first run or the later ones are timed)
TRICKS: dict[str, tuple[Callable[[], None], str, str]] = {
    "compiler-options": (_optimize_everything, "posterior", "cold"),
    "coreset": (_all_centers, "posterior-3000-centers", "cold"),
    "padding": (_exact_shapes, "paper-size", "warm"),
}


def _time_here(trick: str, state: str, folder: str) -> float:
    turn_off, job, timing = TRICKS[trick]
    warnings.simplefilter("ignore")
    if state == "off":
        turn_off()
    timed, seconds = JOBS[job].prepare(Path(folder)), []
    for _ in range(1 if timing == "cold" else 6):
        start = time.perf_counter()
        timed()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:] or seconds)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tricks", description=__doc__)
    parser.add_argument("--processes", type=int, default=3, help="for each side; medians are reported (%(default)s)")
    parser.add_argument("--only", nargs="+", choices=list(TRICKS), default=list(TRICKS))
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(_time_here(*options.child))
        return
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # or no start would be cold
    with tempfile.TemporaryDirectory() as folder:
        write_registry(Path(folder))
        for trick in options.only:
            _, job, timing = TRICKS[trick]
            commands = [[sys.executable, "-m", "benchmarks.tricks", "--child", trick, s, folder] for s in ("on", "off")]
            runs = [[float(subprocess.check_output(command)) for command in commands] for _ in range(options.processes)]
            on, off = map(statistics.median, zip(*runs, strict=True))
            print(f"{trick:18} {job}, {timing}: {on:.2f} s with, {off:.2f} s without; saves {1 - on / off:.0%}")


if __name__ == "__main__":
    main()
