"""NumPyro's NUTS, given a log density and nothing else, with the chains on threads."""

import threading
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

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

Record = dict[str, jax.Array]  # z and ArviZ's statistics, by name
Arguments = TypeVar("Arguments")  # of the log density: arrays, nested in any way that JAX can trace


class Sampler(NamedTuple):
    """The settings of one run."""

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
    """What one run gives."""

    z: np.ndarray  # (chains, draws, coordinates)
    statistics: dict[str, np.ndarray]  # ArviZ's, each (chains, draws)
    steps: int  # evaluations of the density, warm-up included


class Nuts(Generic[Arguments]):
    """`log_density(z, arguments)` is compiled once for each shape of its arguments."""

    def __init__(self, log_density: Callable[[jax.Array, Arguments], jax.Array], warmup: int, tree_depth: int) -> None:
        def started(
            start: ParamInfo | jax.Array, key: jax.Array, arguments: Arguments, accept: float
        ) -> tuple[HMCState, Kernel]:
            """NumPyro's first state, and its step function."""
            init, step = hmc(lambda z: -log_density(z, arguments), algo="NUTS")
            dimension = len(jax.tree.leaves(start)[0])
            state = init(
                start,
                warmup,
                rng_key=key,
                step_size=0.5,
                target_accept_prob=accept,
                trajectory_length=None,
                max_tree_depth=tree_depth,
                dense_mass=dimension <= _MOST_DENSE,
            )
            return state, step

        def advance(
            state: HMCState, arguments: Arguments, exact: Arguments | None, accept: float, count: jax.Array
        ) -> tuple[HMCState, Record]:
            """The state after `count` iterations, at most a segment, and their record."""
            state = _with_key(state, _typed)
            # NumPyro makes its step function ready only when it makes a state.
            position = ParamInfo(state.z, state.potential_energy, state.z_grad)
            _, step = started(position, state.rng_key, arguments, accept)

            def log_weight(state: HMCState) -> jax.Array:
                """log w = log(exact density) - log(the density on which NUTS moves)"""
                if exact is None:
                    return jnp.zeros(())
                return state.potential_energy + log_density(state.z, exact)

            def iterate(
                i: jax.Array, carried: tuple[HMCState, jax.Array, Record]
            ) -> tuple[HMCState, jax.Array, Record]:
                old, old_weight, kept = carried
                new = step(old)
                weight = log_weight(new)
                if exact is not None:
                    # NUTS is reversible, so accepting with the chance min(1, new w / old w) makes the chain exact.
                    key, coin = jax.random.split(new.rng_key)
                    accepted = jnp.log(jax.random.uniform(coin)) < weight - old_weight
                    place = {name: jnp.where(accepted, getattr(new, name), getattr(old, name)) for name in _PLACE}
                    new = new._replace(**place, rng_key=key)
                    weight = jnp.where(accepted, weight, old_weight)
                kept = jax.tree.map(lambda whole, one: whole.at[i].set(one), kept, _record(new, tree_depth))
                return new, weight, kept

            empty = jax.tree.map(lambda one: jnp.zeros((_SEGMENT, *one.shape), one.dtype), _record(state, tree_depth))
            state, _, kept = jax.lax.fori_loop(0, count, iterate, (state, log_weight(state), empty))
            return _with_key(state, jax.random.key_data), kept

        def begin(z: jax.Array, key: jax.Array, arguments: Arguments) -> HMCState:
            state, _ = started(z, _typed(key), arguments, accept=0.9)
            return _with_key(state, jax.random.key_data)

        self._begin = compiled(begin, runs_often=False)
        self._advance = compiled(advance, is_long=True)

    def run(
        self,
        starts: np.ndarray,
        arguments: list[Arguments],
        sampler: Sampler,
        rng: np.random.Generator,
        exact: Sequence[Arguments | None] | None = None,
    ) -> Chains:
        """Each chain has its own arguments. With `exact` ones, each move is also accepted or rejected against those."""
        n_chains = len(starts)
        pairs = list(zip(arguments, exact or [None] * n_chains, strict=True))
        with jax.enable_x64(True):
            by_chain = jax.device_put(pairs)
        keys = rng.integers(2**32, size=(n_chains, 2), dtype=np.uint32)
        length = sampler.iterations
        abandoned = threading.Event()
        states = [self._begin(z, key, own) for z, key, (own, _) in zip(starts, keys, by_chain, strict=True)]
        self._advance(states[0], *by_chain[0], sampler.target_accept, 0)  # compile here, not in two threads at once

        def chain(index: int) -> dict[str, np.ndarray]:
            state = states[index]
            parts: list[Record] = []
            while len(parts) * _SEGMENT < length and not abandoned.is_set():
                state, part = self._advance(state, *by_chain[index], sampler.target_accept, _SEGMENT)
                parts.append(part)
                bar.update(_SEGMENT)
            return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:length], *parts)

        with progress_bar("Sampling", length * n_chains) as bar:
            try:
                records = thread_map(chain, range(n_chains))
                every = jax.tree.map(lambda *chains: np.stack(chains), *records)
            finally:
                abandoned.set()

        kept = {name: values[:, sampler.warmup :: sampler.thinning] for name, values in every.items()}
        for name in _EVENTS:  # count those of the iterations that thinning drops too
            by_draw = every[name][:, sampler.warmup :].reshape(n_chains, sampler.draws, -1)
            kept[name] = by_draw.any(axis=2)
        z = kept.pop("z")
        return Chains(z=z, statistics=kept, steps=int(every["n_steps"].sum()))


def _typed(key: jax.Array) -> jax.Array:
    """Between calls a key is held as plain numbers. Its kind is stated, so that JAX's settings do not matter."""
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _with_key(state: HMCState, convert: Callable[[jax.Array], jax.Array]) -> HMCState:
    adapted = state.adapt_state._replace(rng_key=convert(state.adapt_state.rng_key))
    return state._replace(rng_key=convert(state.rng_key), adapt_state=adapted)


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
