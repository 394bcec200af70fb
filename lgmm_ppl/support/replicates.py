"""Running numbered replicates, and accounting for those that fail or warn."""

import functools
import itertools
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Generic, TypeVar

from lgmm_ppl.errors import InputError, collected_warnings
from lgmm_ppl.support.executors import Executor, run_tasks
from lgmm_ppl.support.progress import progress_bar

Value = TypeVar("Value")

# Both are choices.
_BATCH = 4  # replicates in one task for an executor
_HOPELESS = 20  # if so many fail before any succeeds, the rest are not tried


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """Of one replicate."""

    value: Value | None  # None if it failed
    error: str | None
    notes: tuple[str, ...]  # the warnings that it raised


def run_replicates(
    task: Callable[[int], Value], count: int, executor: Executor | None, description: str
) -> Generator[Outcome[Value], None, None]:
    """In their own order, whatever the workers. Closing the generator cancels those that have not started."""
    size = 1 if executor is None else _BATCH
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    results = run_tasks(functools.partial(_attempts, task), batches, executor)
    with closing(results), progress_bar(description, count) as bar:
        for outcome in itertools.chain.from_iterable(results):
            bar.update()
            yield outcome


def _attempts(task: Callable[[int], Value], replicates: range) -> list[Outcome[Value]]:
    outcomes = []
    for replicate in replicates:
        value = error = None
        with collected_warnings() as notes:
            try:
                value = task(replicate)
            except InputError as refusal:
                error = str(refusal)
            except Exception as failure:  # whatever stops one replicate, the others' results stand
                error = f"{type(failure).__name__}: {failure}"
        outcomes.append(Outcome(value, error, tuple(notes)))
    return outcomes


def all_replicates(
    task: Callable[[int], Value], count: int, executor: Executor | None, description: str
) -> list[Outcome[Value]]:
    """At least one of them has succeeded."""
    with closing(run_replicates(task, count, executor, description)) as running:
        first = list(itertools.islice(running, _HOPELESS))
        if all(outcome.error is not None for outcome in first):
            raise InputError(f"The first {len(first)} replicates all failed. The first gave: {first[0].error}")
        return [*first, *running]


def failure_notes(outcomes: Sequence[Outcome[Value]], fate: str) -> list[str]:
    """`fate` says what became of them."""
    failed = [number for number, outcome in enumerate(outcomes) if outcome.error is not None]
    if not failed:
        return []
    first = f"Replicate {failed[0]} gave: {outcomes[failed[0]].error}"
    return [f"{len(failed):,} of {len(outcomes):,} replicates failed, {fate}. {first}"]
