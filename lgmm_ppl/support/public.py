"""What every public function does around its work."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from lgmm_ppl.errors import InputError, reason
from lgmm_ppl.support.memory import gigabytes, memory_limit
from lgmm_ppl.support.threads import serial_blas

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with one BLAS thread, and explain any limit of the machine that no check foresaw."""

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            with serial_blas():
                return function(*arguments, **options)
        except RecursionError:
            raise InputError(
                f"{function.__name__} reached Python's limit on nested calls. If a formula or subset chains hundreds "
                "of operations, compute that column beforehand, or write x %in% c(1, 2, ...)."
            ) from None
        except (MemoryError, RuntimeError) as error:
            if not _is_out_of_memory(error):
                raise
            raise InputError(
                f"{function.__name__} ran out of memory, of which the limit here is {gigabytes(memory_limit())} "
                f"({reason(error)}). Use fewer rows, terms or draws, or a larger machine."
            ) from None

    return guarded


def _is_out_of_memory(error: Exception) -> bool:
    """JAX has no class of its own for this."""
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory"))
