"""NumPyro's NUTS, compiled once for each shape of target, with the chains on threads."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from lgmm_ppl.likelihood.parameterization import Parameterization
from lgmm_ppl.posterior.sampler.coordinates import Frame, position_at
from lgmm_ppl.posterior.sampler.target import Target, log_density
from lgmm_ppl.support.compilation import Kernel, compiled
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.threads import thread_map

TREE_DEPTH = 8  # a choice; Stan's 10 would let a stuck chain take four times as long
_SEGMENT = 50  # iterations between looks at the progress bar and at Ctrl-C
# With more parameters than this, a short warm-up cannot learn their correlations, and Laplace's are kept. A choice.
_MOST_DENSE = 12
_PLACE = ("z", "z_grad", "potential_energy")  # the fields of a state that a rejected move restores
_START_SPREAD = 1.5  # times Laplace's sds, so that R-hat compares chains that began apart. A choice
_UNKNOWN_ENERGY = 1e100
_EVENTS = ("diverging", "reached_max_treedepth")

Record = dict[str, jax.Array]


class Sampler(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float
    thinning: int = 1  # iterations for each draw that is kept

    @property
    def iterations(self) -> int:
        """Of each chain."""
        return self.warmup + self.draws * self.thinning


class Chains(NamedTuple):
    positions: np.ndarray  # (chains, draws, position)
    statistics: dict[str, np.ndarray]  # ArviZ's, each (chains, draws)
    steps: int  # evaluations of the density, warm-up included


def run_chains(
    parameterization: Parameterization,
    frames: list[Frame],
    target: Target,
    exact: Target | None,
    sampler: Sampler,
    rng: np.random.Generator,
) -> Chains:
    """One chain for each frame. With an `exact` target, each move is also accepted or rejected against that."""
    key = ("nuts", parameterization.components, sampler.warmup)
    begin, advance = parameterization.traced.once(key, lambda: _kernels(parameterization, sampler.warmup))
    with jax.enable_x64(True):
        targets = jax.device_put((target, exact))
    states = [
        begin(_START_SPREAD * rng.standard_normal(len(frame.origin)), rng.integers(2**32, size=2, dtype=np.uint32))
        for frame in frames
    ]
    length, abandoned = sampler.iterations, threading.Event()
    advance(states[0], frames[0], *targets, sampler.target_accept, 0)  # compile here, not in two threads at once

    def chain(index: int) -> dict[str, np.ndarray]:
        state = states[index]
        parts: list[Record] = []
        while len(parts) * _SEGMENT < length and not abandoned.is_set():
            state, part = advance(state, frames[index], *targets, sampler.target_accept, _SEGMENT)
            parts.append(part)
            bar.update(_SEGMENT)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:length], *parts)

    with progress_bar("Sampling", length * len(frames)) as bar:
        try:
            every = jax.tree.map(lambda *chains: np.stack(chains), *thread_map(chain, range(len(frames))))
        finally:
            abandoned.set()
    kept = {name: values[:, sampler.warmup :: sampler.thinning] for name, values in every.items()}
    for name in _EVENTS:  # count those of the iterations that thinning drops too
        kept[name] = every[name][:, sampler.warmup :].reshape(len(frames), sampler.draws, -1).any(axis=2)
    return Chains(kept.pop("position"), kept, int(every["n_steps"].sum()))


def _kernels(parameterization: Parameterization, warmup: int) -> tuple[Kernel, Kernel]:
    def potential(frame: Frame, target: Target) -> Callable[[jax.Array], jax.Array]:
        def energy(z: jax.Array) -> jax.Array:
            position, log_volume = position_at(parameterization.layout, frame, z)
            return -log_density(parameterization, position, target) - log_volume

        return energy

    def started(z: jax.Array, key: jax.Array, energy: Kernel, target_accept: float) -> tuple[HMCState, Kernel]:
        init, step = hmc(energy, algo="NUTS")
        options = {"step_size": 0.5, "target_accept_prob": target_accept, "trajectory_length": None}
        options |= {"max_tree_depth": TREE_DEPTH, "dense_mass": len(z) <= _MOST_DENSE}
        # Evaluating the density at the start would compile it a second time. So the start is given a huge energy, which
        # makes NUTS accept its first step, and that step is tiny. The state then holds the true energy and gradient.
        state = init(ParamInfo(z, jnp.full((), _UNKNOWN_ENERGY, float), 0 * z), warmup, rng_key=key, **options)
        return state._replace(adapt_state=state.adapt_state._replace(step_size=jnp.full((), 1e-8, float))), step

    def advance(
        state: HMCState, frame: Frame, target: Target, exact: Target | None, target_accept: float, count: jax.Array
    ) -> tuple[HMCState, Record]:
        energy = potential(frame, target)
        # NumPyro's step function works only after its `init` has been called, so call that and discard the state.
        step = started(state.z, state.rng_key, energy, target_accept)[1]

        def log_weight(state: HMCState) -> jax.Array:
            return jnp.zeros(()) if exact is None else state.potential_energy - potential(frame, exact)(state.z)

        def body(i: jax.Array, carried: tuple[HMCState, jax.Array, Record]) -> tuple[HMCState, jax.Array, Record]:
            old, old_weight, kept = carried
            new = step(old)
            weight = log_weight(new)
            if exact is not None:
                # NUTS is reversible for the expansion, so this Metropolis step makes the chain exact for the rows.
                key, coin = jax.random.split(new.rng_key)
                is_first = old.potential_energy == _UNKNOWN_ENERGY
                accepted = is_first | (jnp.log(jax.random.uniform(coin)) < weight - old_weight)
                place = {name: jnp.where(accepted, getattr(new, name), getattr(old, name)) for name in _PLACE}
                new, weight = new._replace(**place, rng_key=key), jnp.where(accepted, weight, old_weight)
            return new, weight, jax.tree.map(lambda whole, one: whole.at[i].set(one), kept, _record(new))

        empty = jax.tree.map(lambda one: jnp.zeros((_SEGMENT, *one.shape), one.dtype), _record(state))
        state, _, kept = jax.lax.fori_loop(0, count, body, (state, log_weight(state), empty))
        positions, log_volumes = jax.vmap(lambda z: position_at(parameterization.layout, frame, z))(kept["position"])
        return state, {**kept, "position": positions, "lp": kept["lp"] - log_volumes}

    return compiled(lambda z, key: started(z, key, jnp.sum, 0.9)[0], runs_often=False), compiled(advance, is_long=True)


def _record(state: HMCState) -> Record:
    return {
        "position": state.z,
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "reached_max_treedepth": state.num_steps >= 2**TREE_DEPTH - 1,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }
