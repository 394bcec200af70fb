"""Compiling with JAX, and the speed tricks that go with it. `python -m benchmarks.tricks` measures each.

JAX compiles a function again for every new shape, which takes about a second. So arrays are cut into blocks of one
shape, and new data compile nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array  # NumPy's outside a kernel, JAX's within
Kernel: TypeAlias = Callable[..., Any]  # compiled code: nested NumPy arrays in and out
Found = TypeVar("Found")

_QUICK_EMITTERS: dict[str, object] = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMIZED: dict[str, object] = {"xla_backend_optimization_level": 0}
# Our own threads use the cores, and the rounding must not depend on how many there are.
_ONE_THREAD: dict[str, object] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


def compiled(function: Kernel, runs_often: bool = True, is_long: bool = False) -> Kernel:
    """`jax.jit` in float64, from NumPy to NumPy.

    What seldom runs is compiled quickly rather than well, and so, in part, is a long program of small steps.
    """
    wanted = dict(_ONE_THREAD)
    if is_long or not runs_often:
        wanted |= _QUICK_EMITTERS
    if not runs_often:
        wanted |= _UNOPTIMIZED
    options = {name: value for name, value in wanted.items() if _is_known(name, value)}
    jitted = jax.jit(function, compiler_options=options or None)

    def call(*arguments: object) -> object:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, jitted(*arguments))

    return call


@functools.cache
def _is_known(option: str, value: object) -> bool:
    """XLA's options come and go. These change only the speed, so one that it no longer knows is left out."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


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


def over_draws(kernel: Kernel, draws: Any, size: int = 250) -> Any:
    """A kernel of a block of draws, applied to arrays that begin (chains, draws)."""
    shape = jax.tree.leaves(draws)[0].shape[:2]
    count = math.prod(shape)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), draws)

    def at(block: np.ndarray) -> object:
        return jax.tree.map(lambda x: x[block], flat)

    def joined(*parts: np.ndarray) -> np.ndarray:
        unpadded = np.concatenate(parts)[:count]
        return unpadded.reshape(*shape, *unpadded.shape[1:])

    results = [kernel(at(block)) for block in blocks(np.arange(count), size)]
    return jax.tree.map(joined, *results)
