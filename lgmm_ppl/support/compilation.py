"""Compiling with JAX, and the speed tricks that go with it. `python -m benchmarks.tricks` measures each.

JAX compiles a function again for every new shape, which takes about a second. So arrays are cut into blocks of one
shape, and new data compile nothing.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from lgmm_ppl.support.logarithms import with_fast_logs

Array: TypeAlias = np.ndarray | jax.Array  # NumPy's outside a kernel, JAX's within
Kernel: TypeAlias = Callable[..., Any]  # compiled code: nested NumPy arrays in and out
Found = TypeVar("Found")

_QUICK_EMITTERS: dict[str, int] = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}


def compiled(function: Kernel, runs_often: bool = True) -> Kernel:
    """`jax.jit` in float64, from NumPy to NumPy. What seldom runs is compiled quickly rather than well."""
    options = _compiler_options(runs_often)
    jitted = jax.jit(with_fast_logs(function) if runs_often else function, compiler_options=options or None)

    def call(*arguments: object) -> object:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, jitted(*arguments))

    return call


@functools.cache
def _compiler_options(runs_often: bool) -> dict[str, int]:
    """XLA's options come and go. These change only the speed, so one that it no longer knows is left out."""
    accepted = {}
    for name, value in (_QUICK_EMITTERS if runs_often else _QUICK_EMITTERS | _UNOPTIMIZED).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
            accepted[name] = value
    return accepted


def abstractly(read: Callable[..., Found], *arguments: object) -> Found:
    """What `read` finds out about shapes and types, without computing or compiling anything."""
    found = []
    with jax.enable_x64(True):
        jax.eval_shape(lambda *traced: found.append(read(*traced)), *arguments)
    return found[0]


def rounded_up(count: float, multiple: int) -> int:
    return int(-(-count // multiple) * multiple)


def padded(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Repeat the last entry up to `size`, so that compiled code sees one shape and only valid values."""
    if array.shape[axis] == size:
        return array
    return array.take(np.minimum(np.arange(size), array.shape[axis] - 1), axis)


def blocks(array: np.ndarray, size: int) -> list[np.ndarray]:
    """The array in consecutive parts of that length, the last one padded."""
    return [padded(array[start : start + size], size) for start in range(0, len(array), size)]
