"""NumPyro's NUTS, given a log density and nothing else, with the chains on threads."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from lgmm_ppl.support.compilation import Kernel, compiled
from lgmm_ppl.support.progress import progress_bar
from lgmm_ppl.support.threads import thread_map

_SEGMENT = 50  # iterations between looks at the progress bar and at Ctrl-C
# With more parameters than this, a short warm-up cannot learn their correlations. A choice.
_MOST_DENSE = 12
_PLACE = ("z", "z_grad", "potential_energy")  # the fields of a state that a rejected move restores
_EVENTS = ("diverging", "reached_max_treedepth")

Record = dict[str, jax.Array]


class Sampler(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float
    thinning: int = 1  # iterations for each draw that is kept
    tree_depth: int = 8  # a choice; Stan's 10 would let a stuck chain take four times as long

    @property
    def iterations(self) -> int:
        """Of each chain."""
        return self.warmup + self.draws * self.thinning


class Chains(NamedTuple):
    z: np.ndarray  # (chains, draws, coordinates)
    statistics: dict[str, np.ndarray]  # ArviZ's, each (chains, draws)
    steps: int  # evaluations of the density, warm-up included


class Nuts:
    """`log_density(z, arguments)` is compiled once for each shape of its arguments."""

    def __init__(self, log_density: Callable[[jax.Array, Any], jax.Array], warmup: int, tree_depth: int) -> None:
        def started(
            start: ParamInfo | jax.Array, key: jax.Array, arguments: Any, accept: float
        ) -> tuple[HMCState, Kernel]:
            init, step = hmc(lambda z: -log_density(z, arguments), algo="NUTS")
            options = {"step_size": 0.5, "target_accept_prob": accept, "trajectory_length": None}
            options |= {"max_tree_depth": tree_depth, "dense_mass": len(jax.tree.leaves(start)[0]) <= _MOST_DENSE}
            return init(start, warmup, rng_key=key, **options), step

        def advance(
            state: HMCState, arguments: Any, exact: Any, accept: float, count: jax.Array
        ) -> tuple[HMCState, Record]:
            # NumPyro makes its step function ready only when it makes a state.
            _, step = started(
                ParamInfo(state.z, state.potential_energy, state.z_grad), state.rng_key, arguments, accept
            )

            def log_weight(state: HMCState) -> jax.Array:
                return jnp.zeros(()) if exact is None else state.potential_energy + log_density(state.z, exact)

            def body(i: jax.Array, carried: tuple[HMCState, jax.Array, Record]) -> tuple[HMCState, jax.Array, Record]:
                old, old_weight, kept = carried
                new = step(old)
                weight = log_weight(new)
                if exact is not None:  # NUTS is reversible, so this Metropolis step makes the chain exact
                    key, coin = jax.random.split(new.rng_key)
                    accepted = jnp.log(jax.random.uniform(coin)) < weight - old_weight
                    place = {name: jnp.where(accepted, getattr(new, name), getattr(old, name)) for name in _PLACE}
                    new, weight = new._replace(**place, rng_key=key), jnp.where(accepted, weight, old_weight)
                return (
                    new,
                    weight,
                    jax.tree.map(lambda whole, one: whole.at[i].set(one), kept, _record(new, tree_depth)),
                )

            empty = jax.tree.map(lambda one: jnp.zeros((_SEGMENT, *one.shape), one.dtype), _record(state, tree_depth))
            state, _, kept = jax.lax.fori_loop(0, count, body, (state, log_weight(state), empty))
            return state, kept

        self._begin = compiled(lambda z, key, arguments: started(z, key, arguments, 0.9)[0], runs_often=False)
        self._advance = compiled(advance, is_long=True)

    def run(
        self,
        starts: np.ndarray,
        arguments: list[Any],
        sampler: Sampler,
        rng: np.random.Generator,
        exact: list[Any] | None = None,
    ) -> Chains:
        """Each chain has its own arguments. With `exact` ones, each move is also accepted or rejected against those."""
        with jax.enable_x64(True):
            both = jax.device_put(list(zip(arguments, exact or [None] * len(starts), strict=True)))
        keys = rng.integers(2**32, size=(len(starts), 2), dtype=np.uint32)
        length, abandoned = sampler.iterations, threading.Event()
        states = [self._begin(z, key, own) for z, key, (own, _) in zip(starts, keys, both, strict=True)]
        self._advance(states[0], *both[0], sampler.target_accept, 0)  # compile here, not in two threads at once

        def chain(index: int) -> dict[str, np.ndarray]:
            state = states[index]
            parts: list[Record] = []
            while len(parts) * _SEGMENT < length and not abandoned.is_set():
                state, part = self._advance(state, *both[index], sampler.target_accept, _SEGMENT)
                parts.append(part)
                bar.update(_SEGMENT)
            return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:length], *parts)

        with progress_bar("Sampling", length * len(starts)) as bar:
            try:
                every = jax.tree.map(lambda *chains: np.stack(chains), *thread_map(chain, range(len(starts))))
            finally:
                abandoned.set()
        kept = {name: values[:, sampler.warmup :: sampler.thinning] for name, values in every.items()}
        for name in _EVENTS:  # count those of the iterations that thinning drops too
            kept[name] = every[name][:, sampler.warmup :].reshape(len(starts), sampler.draws, -1).any(axis=2)
        return Chains(kept.pop("z"), kept, int(every["n_steps"].sum()))


def _record(state: HMCState, tree_depth: int) -> Record:
    return {
        "z": state.z,
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "reached_max_treedepth": state.num_steps >= 2**tree_depth - 1,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }
