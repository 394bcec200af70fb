"""Running independent tasks here, on a `concurrent.futures` executor, or on a Dask cluster."""

import functools
import pickle
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Protocol, TypeVar

import cloudpickle

from lgmm_ppl.errors import InputError
from lgmm_ppl.support.threads import serial_blas, thread_map

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    """A `concurrent.futures` executor or a Dask client."""

    def submit(self, fn: Callable[..., object], /, *args: Any, **kwargs: Any) -> Any: ...


def run_tasks(
    task: Callable[[Item], Result], items: Sequence[Item], executor: Executor | None
) -> Generator[Result, None, None]:
    """Results in the order of the items. Closing the generator cancels the tasks that have not started."""
    if executor is None:
        yield from thread_map(task, items)
        return
    check_executor(executor)
    payload: object = cloudpickle.dumps(task)  # unlike pickle, it carries models defined in a script or notebook
    if hasattr(executor, "scatter"):  # a Dask client
        payload = executor.submit(bytes, payload, pure=False)  # sent once, and recomputed if its worker is lost
    futures = [executor.submit(_run, payload, item) for item in items]
    try:
        for future in futures:
            yield pickle.loads(future.result())
    finally:
        for future in futures:
            future.cancel()


def check_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures executor or a Dask client.")
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context is not None and context.get_start_method() == "fork":
        raise InputError(
            "This process pool forks, which can deadlock JAX. "
            "Use ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def _run(payload: bytes, item: object) -> bytes:
    with serial_blas():
        task = _unpacked(payload)
        return bytes(cloudpickle.dumps(task(item)))


@functools.lru_cache(maxsize=2)
def _unpacked(payload: bytes) -> Callable[[object], object]:
    """One copy of the model for all of a worker's tasks, so that it compiles once."""
    return pickle.loads(payload)
