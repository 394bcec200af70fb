"""Logarithms that the compiler can vectorise.

XLA's CPU backend calls the C library once for each float64 logarithm, which took half of a pass over the rows. A
function that is already traced and differentiated is given arithmetic in place of its large logarithms.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir

_LEAST_SIZE = 1024  # smaller ones gain nothing, and would lengthen the compilation
_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = [2 / power for power in range(21, 2, -2)]


def log(x: jax.Array, lost: jax.Array | float = 0.0) -> jax.Array:
    """log(x + lost), where `lost` is the rounding error of x."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    excess = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64) - 1
    ratio = excess / (2 + excess)  # the mantissa's log is 2 atanh(ratio), and |ratio| < 0.18
    series = jnp.zeros(())
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * ratio**2
    usual = exponent.astype(jnp.int32) * math.log(2) + (excess - (ratio * (excess - series) - lost / x))
    return jnp.where((x > 0) & (x < jnp.inf), usual, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan)))


def log1p(x: jax.Array) -> jax.Array:
    rounded = jnp.maximum(1 + x, -1)  # the maximum keeps the compiler from cancelling (1 + x) - 1
    return log(rounded, x - (rounded - 1))


def _primitive(function: Callable[[jax.Array], jax.Array]) -> core.Primitive:
    primitive = core.Primitive(f"lgmm_{function.__name__}")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


_REPLACEMENTS = {jax.lax.log_p: _primitive(log), jax.lax.log1p_p: _primitive(log1p)}


def with_fast_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same values to rounding error. The result can be compiled, but no longer differentiated or mapped."""

    @functools.wraps(function)
    def rewritten(*arguments: object) -> object:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_replaced(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _replaced(item: Any) -> Any:
    """A traced program with its large logarithms replaced. Anything else comes back as the same object."""
    if not isinstance(item, core.ClosedJaxpr):
        return item
    steps = [_replaced_step(step) for step in item.jaxpr.eqns]
    if all(map(operator.is_, steps, item.jaxpr.eqns)):
        return item
    return core.ClosedJaxpr(item.jaxpr.replace(eqns=steps), item.consts)


def _replaced_step(step: core.JaxprEqn) -> core.JaxprEqn:
    if step.primitive in _REPLACEMENTS:
        array: Any = step.invars[0].aval
        pays = array.dtype == np.float64 and array.size >= _LEAST_SIZE
        return step.replace(primitive=_REPLACEMENTS[step.primitive], params={}) if pays else step
    inner = {name: _replaced(value) for name, value in step.params.items()}
    return step if all(map(operator.is_, inner.values(), step.params.values())) else step.replace(params=inner)
