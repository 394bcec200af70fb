"""What the studies share: the command line, workers, and a record that survives an interruption."""

import argparse
import json
import multiprocessing
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import lgmm_ppl as lgmm

FOLDER = Path("study-runs")
QUICK_CENTERS = 40


@dataclass(frozen=True)
class Study:
    name: str
    cases: Mapping[str, int]  # the replicates of each
    replicate: Callable[[str, int, bool], dict[str, Any]]  # (case, seed, quick) -> what it measured
    summarize: Callable[[pd.DataFrame], pd.DataFrame]  # one case's records -> rows of (value, mc_error)

    def path(self, folder: Path, quick: bool) -> Path:
        return folder / f"{self.name}{('-quick' if quick else '')}.jsonl"

    def records(self, folder: Path = FOLDER, quick: bool = False) -> list[dict[str, Any]]:
        """The finished replicates. A last line that an interruption cut short is ignored."""
        path = self.path(folder, quick)
        lines = path.read_text().splitlines() if path.exists() else []
        return [json.loads(line) for line in lines if line.endswith('"done": true}')]

    def run(
        self,
        folder: Path = FOLDER,
        *,
        cases: Sequence[str] = (),
        replicates: int | None = None,
        quick: bool = False,
        executor: Any = None,
    ) -> pd.DataFrame:
        """Run the replicates that the record lacks, and summarize all that it holds."""
        wanted = {
            case: (2 if quick else self.cases[case]) if replicates is None else replicates
            for case in cases or self.cases
        }
        done = {(record["case"], record["replicate"]) for record in self.records(folder, quick)}
        jobs = sorted(
            ((case, i) for case, count in wanted.items() for i in range(count) if (case, i) not in done),
            key=lambda job: job[1],
        )
        folder.mkdir(parents=True, exist_ok=True)
        with self.path(folder, quick).open("a") as file:
            for record in tqdm(_finished(self, jobs, quick, executor), self.name, len(jobs), disable=None):
                file.write("\n" + json.dumps({**record, "done": True}))
                file.flush()
        return self.summary(folder, quick)

    def summary(self, folder: Path = FOLDER, quick: bool = False) -> pd.DataFrame:
        records, parts = sorted(self.records(folder, quick), key=lambda record: record["replicate"]), {}
        for case in self.cases:
            own = [record for record in records if record["case"] == case]
            if fitted := [record for record in own if "error" not in record]:
                parts[case] = self.summarize(pd.DataFrame(fitted)).assign(
                    replicates=len(fitted), failed=len(own) - len(fitted)
                )
        return pd.concat(parts, names=["case", "quantity"]) if parts else pd.DataFrame()

    def main(self) -> None:
        parser = argparse.ArgumentParser(description="Resumes where an earlier run stopped.")
        parser.add_argument("--out", type=Path, default=FOLDER, help="folder of the records (%(default)s)")
        parser.add_argument("--cases", nargs="+", choices=list(self.cases), default=())
        parser.add_argument("--replicates", type=int, help="for each case; 0 only prints what is recorded")
        parser.add_argument("--quick", action="store_true", help="two small replicates a case, to see that it runs")
        parser.add_argument("--workers", type=int, default=0, help="local processes (default: run in this one)")
        parser.add_argument(
            "--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers can import this folder"
        )
        options = parser.parse_args()
        with _executor(options.workers, options.scheduler) as executor:
            table = self.run(
                options.out, cases=options.cases, replicates=options.replicates, quick=options.quick, executor=executor
            )
        print(table.to_string(float_format="{:.4f}".format))


def _replicate(study: Study, case: str, index: int, quick: bool) -> dict[str, Any]:
    seed = int(np.random.SeedSequence([zlib.crc32(f"{study.name} {case}".encode()), index]).generate_state(1)[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lgmm.AnalysisWarning)  # the studies record convergence themselves
        try:
            measured = study.replicate(case, seed, quick)
        except lgmm.InputError as error:
            measured = {"error": str(error)}
    return {"case": case, "replicate": index, **{name: np.asarray(value).tolist() for name, value in measured.items()}}


def _finished(study: Study, jobs: list[tuple[str, int]], quick: bool, executor: Any) -> Iterator[dict[str, Any]]:
    if executor is None:
        yield from (_replicate(study, *job, quick) for job in jobs)
        return
    if isinstance(executor, ProcessPoolExecutor) and vars(executor)["_mp_context"].get_start_method() == "fork":
        raise lgmm.InputError("This process pool forks, which can deadlock JAX. Give it the 'spawn' context.")
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    futures = [pool.submit(_replicate, study, *job, quick) for job in jobs]
    try:
        yield from (future.result() for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _executor(workers: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler:
        from distributed import Client

        with Client(scheduler) as client:
            yield client
    elif workers:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None


def averages(columns: Mapping[str, Any]) -> pd.DataFrame:
    """The mean of each column over the replicates, with its Monte Carlo error."""
    frame = pd.DataFrame(dict(columns)).astype(float)
    return pd.DataFrame({"value": frame.mean(), "mc_error": frame.sem(), "n": frame.count()})


def all_averages(records: pd.DataFrame) -> pd.DataFrame:
    return averages(records.drop(columns=["case", "replicate", "done"]).dropna(axis=1, how="all"))


def flag_scores(rule: str, flagged: pd.Series, right: np.ndarray, planted: np.ndarray) -> dict[str, float]:
    """`right` says where a flag would be true. With nothing planted, the mean FDR is the chance of any flag."""
    return {
        f"{rule}_fdr": (flagged & ~right).sum() / max(flagged.sum(), 1),
        f"{rule}_found": (flagged & right).sum() / planted.sum() if planted.any() else np.nan,
    }


def higher_scores(rule: str, table: pd.DataFrame, planted: np.ndarray) -> dict[str, float]:
    """For a table of flags, when whatever was planted is higher."""
    return flag_scores(rule, table["flagged"], planted & (table["direction"] == "higher"), planted)
