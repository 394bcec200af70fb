"""Running a model under handlers, and reading densities off its trace."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions import biject_to

from lgmm_ppl.density.logarithms import with_fast_logs
from lgmm_ppl.density.model import MIXTURE_SITES, Model, ModelData
from lgmm_ppl.density.priors import unwrapped
from lgmm_ppl.errors import InputError

Trace = Mapping[str, dict[str, Any]]
Arrays = Mapping[str, Any]

# NumPyro keeps its handlers on one global stack, so two threads must never trace at once.
TRACING = threading.RLock()


def run(
    model: Model, data: ModelData, components: int, free: Arrays | None = None, fixed: Arrays | None = None
) -> Trace:
    """Trace with `fixed` sites at the values given, and `free` sites at the given unconstrained values (else 0)."""

    def value(site: dict[str, Any]) -> Any:
        name = site["name"]
        if site["type"] != "sample" or site["value"] is not None:
            return None
        if fixed and name in fixed:
            return fixed[name]
        if site["fn"].support.is_discrete:
            raise InputError(
                f"The model's site {name!r} is discrete and unobserved. Pass obs=data.y if it is the outcome; "
                "otherwise sum it out, as MixtureSameFamily does for the component label."
            )
        transform = biject_to(site["fn"].support)
        return transform(free[name] if free and name in free else jnp.zeros(free_shape(site)))

    with TRACING, numpyro.validation_enabled(False), handlers.block():
        return handlers.trace(handlers.substitute(model, substitute_fn=value)).get_trace(data, components)


def free_shape(site: dict[str, Any]) -> tuple[int, ...]:
    return tuple(biject_to(site["fn"].support).inverse_shape(site["fn"].shape()))


def parameter_sites(trace: Trace) -> dict[str, dict[str, Any]]:
    latent = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    return {name: site for name, site in latent.items() if name != "gamma"}


def log_prob(site: dict[str, Any]) -> jax.Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def log_prior(trace: Trace) -> jax.Array:
    """Priors and penalty, on the scale on which they were stated: no Jacobian."""
    sites = (site for name, site in trace.items() if site["type"] == "sample" and name not in ("gamma", "y"))
    total = sum(jnp.sum(log_prob(site)) for site in sites)
    inside = [jnp.all(trace[name]["fn"].support(trace[name]["value"])) for name in MIXTURE_SITES[1:]]
    return jnp.where(inside[0] & inside[1], total, -jnp.inf)


def component_logs(trace: Trace, nodes: jax.Array) -> jax.Array:
    """log(weight * density) of each component at the nodes: (components, nodes)."""
    return unwrapped(trace["gamma"]["fn"]).component_log_probs(nodes).T


def compiled(function: Callable[..., Any], runs_often: bool = True) -> Callable[..., Any]:
    """`jax.jit` in float64, from NumPy to NumPy. What seldom runs is compiled quickly rather than well."""
    jitted = jax.jit(with_fast_logs(function) if runs_often else function, compiler_options=_options(runs_often))

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, jitted(*arguments))

    return call


@functools.cache
def _options(runs_often: bool) -> dict[str, Any] | None:
    # Our own threads take a chunk or a chain each. XLA splitting such small loops again costs more than it gains.
    fast = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    options = fast if runs_often else {"xla_backend_optimization_level": 0}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go; these only change the speed
        return None
    return options


def abstractly(read: Callable[..., Any], *arguments: Any) -> Any:
    """What `read` finds out about shapes and types, without computing or compiling anything."""
    found = []
    with jax.enable_x64(True):
        jax.eval_shape(lambda *traced: found.append(read(*traced)), *arguments)
    return found[0]


def padded(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Repeat the last entry up to `size`, so that compiled code sees one shape and only valid values."""
    if array.shape[axis] == size:
        return array
    return array.take(np.minimum(np.arange(size), array.shape[axis] - 1), axis)
