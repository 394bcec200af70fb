"""A model that has passed the contract, with the code compiled from it."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from numpyro.distributions import constraints

from lgmm_ppl.model import tracing
from lgmm_ppl.model.checks import contract
from lgmm_ppl.model.checks.contract import Structure
from lgmm_ppl.model.data import ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import base_support
from lgmm_ppl.model.ranges import Ranges
from lgmm_ppl.model.spec import ModelSpec
from lgmm_ppl.support.compilation import Array, abstractly

Built = TypeVar("Built")


class Layout:
    """Named arrays laid end to end in one vector."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def split(self, vector: Array) -> dict[str, Array]:
        return {
            name: vector[..., at].reshape(vector.shape[:-1] + self.shapes[name]) for name, at in self.slices.items()
        }

    def join(self, arrays: tracing.Sites) -> np.ndarray:
        return np.concatenate(
            [np.zeros(0), *(np.reshape(arrays[name], at.stop - at.start) for name, at in self.slices.items())]
        )

    def positions(self, *names: str) -> np.ndarray:
        return np.array([entry for name in names for entry in range(self.size)[self.slices[name]]], int)


class TracedModel:
    """`spec` lacks the numbers of its plain priors, which reach compiled code as arguments."""

    def __init__(self, spec: ModelSpec, terms: int, columns: tuple[str, ...], structure: Structure | None) -> None:
        self.spec = spec
        self.terms = terms
        self.columns = columns
        self.function = spec.function()
        self.example = contract.example_data(terms, columns)
        self.structure = structure or contract.examine(self.function, self.example)
        if spec.model is None:  # a bounded prior on beta puts a transform of it in theta
            is_unbounded = (
                abstractly(
                    lambda d: base_support(tracing.run(self.function, d, 1)["beta"]["fn"]) is constraints.real,
                    self.example,
                )
                if spec.priors.by_site
                else True
            )
            self.structure = dataclasses.replace(self.structure, linear=is_unbounded, additive=True)
        self._key = (spec, terms, columns, structure)
        self._built: dict[Hashable, Any] = {}
        shapes = self.shapes(1)
        self.row_layout = Layout({name: shapes[name] for name in self.structure.row_sites})
        # Theta begins with the entries that a row depends on directly, given its level.
        self.outcome_size = self.row_layout.size - sum(math.prod(shapes[name]) for name in self.structure.layer_sites)
        entries = {name: at.start for name, at in self.row_layout.slices.items()}
        self.ranges = Ranges.of(entries, self.row_layout.size, self.structure.layer_sites, spec.family == "gaussian")

    def once(self, key: Hashable, build: Callable[[], Built]) -> Built:
        with tracing.TRACING:
            if key not in self._built:
                self._built[key] = build()
            return self._built[key]

    def shapes(self, components: int) -> dict[str, tuple[int, ...]]:
        """The unconstrained shape of each parameter: first those of the rows, then the mixture's, then the rest."""

        def build() -> dict[str, tuple[int, ...]]:
            shapes = contract.free_shapes(self.function, self.example, components)
            return {name: shapes[name] for name in (*self.structure.row_sites, *MIXTURE_SITES, *shapes)}

        return self.once(("shapes", components), build)

    def by_component(self, components: int) -> tuple[str, ...]:
        """The sites that have one value for each component."""
        if self.spec.model is None or components == 1:
            return MIXTURE_SITES
        return self.once(
            ("by component", components), lambda: contract.by_component(self.function, self.example, components)
        )

    def __reduce__(self) -> tuple[object, ...]:
        return traced_model, self._key


def traced_model(
    spec: ModelSpec, terms: int, columns: tuple[str, ...], structure: Structure | None = None
) -> TracedModel:
    """A user's model can simulate and predict as it is. To be fitted, it needs the `structure` that probes find."""
    spec = spec.without_numbers()
    with tracing.TRACING:
        fingerprint = _fingerprint(spec, terms, columns) if spec.runs_users_code else ""
        return _cached(spec, terms, columns, structure, fingerprint)


@functools.lru_cache(maxsize=32)
def _cached(spec: ModelSpec, terms: int, columns: tuple[str, ...], structure: Structure | None, _: str) -> TracedModel:
    return TracedModel(spec, terms, columns, structure)


def _fingerprint(spec: ModelSpec, terms: int, columns: tuple[str, ...]) -> str:
    """A user's function can change while staying the same object, as when it reads a global that a loop varies."""

    def densities(data: ModelData) -> list[jax.Array]:
        trace = contract.integrable_trace(spec.function(), data, 1)
        return [tracing.log_prob(site) for site in trace.values() if site["type"] == "sample"]

    with jax.enable_x64(True):
        program = jax.make_jaxpr(densities)(contract.example_data(terms, columns))
    return hashlib.sha256(str(program).encode() + b"".join(np.asarray(c).tobytes() for c in program.consts)).hexdigest()
