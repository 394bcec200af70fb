"""Sharing this machine's cores between threads."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

Instance = TypeVar("Instance")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_local = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0  # the calls that are inside `serial_blas`. The first sets the limit, and the last lifts it
_blas_limit = ExitStack()


def is_worker() -> bool:
    return getattr(_local, "is_worker", False)


def thread_count() -> int:
    if is_worker():
        return 1
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):  # this process may be held to fewer
        cores = len(os.sched_getaffinity(0))
    return min(cores, _MOST_THREADS)


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results in order. Compiled JAX and NumPy release the interpreter lock, so threads do run side by side."""
    if thread_count() == 1 or len(items) < 2:
        return map(function, items)
    return _pool().map(function, items)


def side_thread() -> ThreadPoolExecutor:
    """A worker's side thread is a worker too. If it queued work for the pool, it could wait for ever on its parent."""
    return ThreadPoolExecutor(1, initializer=_mark, initargs=(is_worker(),))


def _mark(is_worker: bool) -> None:
    _local.is_worker = is_worker


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="lgmm", initializer=_mark, initargs=(True,))


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Our matrices are small, and BLAS threads that spin between products starve the threads that do the work.

    Their number also changes the rounding, which a sampler turns into other draws. Enter this before starting a
    thread, because threadpoolctl lets only one thread at a time set the limit.
    """
    global _blas_users
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


class lazy(Generic[Instance, Result]):
    """`functools.cached_property` without the lock that Python 3.11 shares between all instances and threads."""

    def __init__(self, compute: Callable[[Instance], Result]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Instance, owner: type) -> Result:
        return vars(instance).setdefault(self.compute.__name__, self.compute(instance))


class Later(Generic[Result]):
    """A value that is worked out when it is first read. It can be pickled if the function and its arguments can."""

    def __init__(self, compute: Callable[..., Result], *arguments: object) -> None:
        self._compute = functools.partial(compute, *arguments)

    @classmethod
    def known(cls, value: Result) -> "Later[Result]":
        return cls(_itself, value)

    @lazy
    def value(self) -> Result:
        return self._compute()


def _itself(value: Result) -> Result:
    return value
