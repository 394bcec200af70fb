"""NumPyro's NUTS, compiled once for each shape of target, with the chains on threads."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc

from lgmm_ppl.likelihood.parameterization import Parameterization
from lgmm_ppl.posterior.modes import Mode
from lgmm_ppl.posterior.target import Target, log_density
from lgmm_ppl.support.compilation import Kernel, compiled
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.threads import thread_map

_SEGMENT = 50  # iterations between looks at the progress bar and at Ctrl-C
_MOST_DENSE = (
    12  # parameters whose correlations a short warm-up can learn better than Laplace's approximation knows them
)
_PLACE = ("z", "z_grad", "potential_energy")
_START_SPREAD = 1.5  # times Laplace's sds

Frame = tuple[Target, jax.Array, jax.Array]  # with a mode and the root of its covariance
Record = dict[str, jax.Array]


class Sampler(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float


def run_chains(
    modes: list[Mode], target: Target, sampler: Sampler, seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Positions (chains, draws, position) and ArviZ's sampler statistics. Each lesser mode starts one chain."""
    parameterization, rng = modes[0].integral.parameterization, np.random.default_rng(seed)
    key = ("nuts", parameterization.components, sampler.warmup, sampler.target_accept)
    begin, advance = parameterization.traced.once(key, lambda: _kernels(parameterization, sampler))
    with jax.enable_x64(True):
        resident = jax.device_put(target)
    frames = [
        (resident, mode.integral.position, mode.root)
        for mode in ([modes[0]] * (sampler.chains - len(modes)) + modes)[: sampler.chains]
    ]
    states = [
        begin(_START_SPREAD * rng.standard_normal(len(frame[1])), rng.integers(2**32, size=2, dtype=np.uint32), frame)
        for frame in frames
    ]
    segments, abandoned = -(-(sampler.warmup + sampler.draws) // _SEGMENT), threading.Event()
    advance(states[0], frames[0], 0)  # compile here, not in two threads at once

    def chain(index: int) -> dict[str, np.ndarray]:
        state = states[index]
        parts: list[Record] = []
        while len(parts) < segments and not abandoned.is_set():
            state, part = advance(state, frames[index], _SEGMENT)
            parts.append(part)
            bar.update()
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[sampler.warmup :][: sampler.draws], *parts)

    with progress_bar("Sampling", segments * sampler.chains) as bar:
        try:
            statistics = jax.tree.map(lambda *chains: np.stack(chains), *thread_map(chain, range(sampler.chains)))
        finally:
            abandoned.set()
    return statistics.pop("position"), statistics


def _kernels(parameterization: Parameterization, sampler: Sampler) -> tuple[Kernel, Kernel]:
    """The sampler moves in coordinates in which Laplace's approximation is a standard normal."""

    def potential(target: Target, origin: jax.Array, root: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda z: -log_density(parameterization, origin + root @ z, target)

    def started(z: jax.Array, key: jax.Array, frame: Frame) -> tuple[HMCState, Kernel]:
        init, step = hmc(potential_fn_gen=potential, algo="NUTS")
        options = {"step_size": 0.5, "target_accept_prob": sampler.target_accept, "trajectory_length": None}
        options |= {"max_tree_depth": 8, "dense_mass": len(z) <= _MOST_DENSE}
        return init(z, sampler.warmup, model_args=frame, rng_key=key, **options), step

    def record(state: HMCState, frame: Frame) -> dict[str, jax.Array]:
        return {
            "position": frame[1] + frame[2] @ state.z,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }

    def advance(state: HMCState, frame: Frame, count: jax.Array) -> tuple[HMCState, Record]:
        step = started(state.z, state.rng_key, frame)[1]  # NumPyro sets the step up during initialisation

        target, origin, root = frame
        corrects = target.expansion is not None and target.rows is not None

        def log_weight(state: HMCState) -> jax.Array:
            if not corrects:
                return jnp.zeros(())
            return (
                log_density(parameterization, origin + root @ state.z, target._replace(expansion=None))
                + state.potential_energy
            )

        def body(i: jax.Array, carried: tuple[HMCState, jax.Array, Record]) -> tuple[HMCState, jax.Array, Record]:
            old, old_weight, kept = carried
            new = step(old, model_args=frame)
            weight = log_weight(new)
            if corrects:
                # NUTS is reversible for the expansion, so this Metropolis step makes the chain exact for the rows.
                key, coin = jax.random.split(new.rng_key)
                accepted = jnp.log(jax.random.uniform(coin)) < weight - old_weight
                place = {name: jnp.where(accepted, getattr(new, name), getattr(old, name)) for name in _PLACE}
                new, weight = new._replace(**place, rng_key=key), jnp.where(accepted, weight, old_weight)
            return new, weight, jax.tree.map(lambda whole, one: whole.at[i].set(one), kept, record(new, frame))

        empty = jax.tree.map(lambda one: jnp.zeros((_SEGMENT, *one.shape), one.dtype), record(state, frame))
        state, _, kept = jax.lax.fori_loop(0, count, body, (state, log_weight(state), empty))
        return state, kept

    return compiled(lambda *at: started(*at)[0], runs_often=False), compiled(advance)
