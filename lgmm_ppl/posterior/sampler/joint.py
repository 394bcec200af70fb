"""NUTS on every site of a model. It needs nothing but the model's trace."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to
from scipy import optimize

from lgmm_ppl.errors import InputError
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import is_effect, unwrapped
from lgmm_ppl.model.traced import Layout
from lgmm_ppl.posterior.sampler.nuts import Nuts, Sampler
from lgmm_ppl.posterior.sampler.whitening import Conditional, Reference, references, whitened
from lgmm_ppl.support.compilation import abstractly, compiled, over_draws
from lgmm_ppl.support.limits import MAX_DRAW_CELLS, MAX_JOINT_WORK

# These are choices.
_LARGEST_BLOCK = 64  # of effects whose correlations are followed
_MOST_WHITENED = 200  # parameters
_ROUNDS, _SEARCH_STEPS, _WIDEST = 2, 40, 1.0  # of the search for a start. The last bounds an unconstrained sd
_USUAL_STEPS, _STEP_WORK, _ROW_WORK = 20, 2000, 2  # work is counted as in routes.py


class Frame(NamedTuple):
    """The parameters' unconstrained values are origin + root @ z."""

    origin: np.ndarray
    root: np.ndarray
    references: dict[str, Reference]
    shares: np.ndarray  # (centres, components): each centre's memberships at the start
    found_at: np.ndarray  # the parameters at which the references were found


class JointRun(NamedTuple):
    sites: dict[str, np.ndarray]  # (chains, draws, ...), as are the statistics
    statistics: dict[str, np.ndarray]
    work: float
    mismatch: float = 0.0


class Joint:
    """A model bound to its data."""

    def __init__(self, model: Model, data: ModelData, components: int) -> None:
        self.model, self.data, self.components = model, data, components
        shapes, self.effects = self._structure()
        self.layout = Layout({name: shape for name, shape in shapes.items() if name not in self.effects})
        self.size = sum(map(math.prod, shapes.values()))
        self._shapes = shapes

    def trace(
        self, free: tracing.Sites | None = None, fixed: tracing.Sites | None = None, key: Any = None
    ) -> tracing.Trace:
        return tracing.run(self.model, jax.tree.map(jnp.asarray, self.data), self.components, free, fixed, key)

    def _structure(self) -> tuple[dict[str, tuple[int, ...]], dict[str, tuple[int, int]]]:
        """Each latent site's unconstrained shape, and the blocks of those to whiten, gamma first."""
        trace = abstractly(self.trace)
        own = tracing.parameter_sites(trace)
        latent = {n: site for n, site in trace.items() if n in own or (site["type"] == "sample" and is_effect(site))}
        shapes = {name: tracing.free_shape(site) for name, site in latent.items()}
        normals = [
            n for n, site in own.items() if type(unwrapped(site["fn"])) is dist.Normal and n not in MIXTURE_SITES
        ]

        def scales(at: jax.Array) -> tracing.Sites:
            moved = self.trace({name: jnp.full(shapes[name], at) for name in own})
            return {name: unwrapped(moved[name]["fn"]).scale for name in normals if math.prod(shapes[name]) > 1}

        scaled = [
            name for name, both in compiled(jax.vmap(scales), False)(np.arange(2.0)).items() if np.ptp(both, 0).any()
        ]
        effects = {}
        for name in sorted((n for n in latent if n in scaled or n not in own), key=lambda name: name != "gamma"):
            shape, size = shapes[name], math.prod(shapes[name])
            is_block = len(shape) == 2 or (name in own and not latent[name]["cond_indep_stack"])
            effects[name] = (shape[0], size // shape[0]) if is_block and shape[0] <= _LARGEST_BLOCK else (1, size)
        return shapes, effects

    def work(self, steps: float) -> float:
        blocks = sum(k * k * n for k, n in self.effects.values())
        return steps * (_ROW_WORK * len(self.data.y) * (1 + len(self.effects)) + _ROW_WORK * blocks + _STEP_WORK)

    def usual_work(self, sampler: Sampler) -> float:
        return self.work(sampler.chains * sampler.iterations * _USUAL_STEPS)

    def check_size(self, sampler: Sampler) -> None:
        if self.size * sampler.chains * sampler.iterations > MAX_DRAW_CELLS:
            raise InputError(
                f"{self.size:,} unknowns by {sampler.chains * sampler.iterations:,} iterations is past the limit of "
                f"{MAX_DRAW_CELLS:,} values. Take fewer draws or chains."
            )
        if (excess := self.usual_work(sampler) / MAX_JOINT_WORK) > 1:
            raise InputError(
                f"This run is too large. With this model and so many draws, the limit is about "
                f"{len(self.data.y) / excess:,.0f} rows, and there are {len(self.data.y):,}. "
                "Take fewer draws or chains."
            )

    def _conditionals(
        self, free: tracing.Sites, effects: tracing.Sites, shares: np.ndarray, names: list[str]
    ) -> dict[str, Conditional]:
        def loglik(own: tracing.Sites) -> tuple[jax.Array, dict[str, list[jax.Array]]]:
            trace = self._trace_at(free, {**effects, **own})
            observed = tracing.observed_sites(trace)
            moments = {n: _moments(trace[n]["fn"], shares, self._shapes[n], self.effects[n]) for n in names}
            return sum((tracing.log_prob(site).sum() for site in observed), jnp.zeros(())), moments

        scores, moments = jax.grad(loglik, has_aux=True)({name: effects[name] for name in names})
        return {name: Conditional(scores[name], *moments[name]) for name in names}

    def _trace_at(self, free: tracing.Sites, effects: tracing.Sites) -> tracing.Trace:
        return self.trace({**free, **{name: x.reshape(self._shapes[name]) for name, x in effects.items()}})

    def _at(self, z: jax.Array, frame: Frame) -> tuple[tracing.Trace, jax.Array]:
        """The trace, and the log Jacobian of the whole change of variables."""
        used = self.layout.size
        free, volume = self.layout.split(frame.origin + frame.root @ z[:used]), jnp.zeros(())
        then = self.layout.split(frame.found_at), {name: each.value for name, each in frame.references.items()}
        rise = frame.shares.mean(axis=0) @ (free["means"] - then[0]["means"]) if "means" in free else jnp.zeros(())
        moved = {name: reference.moved(rise) for name, reference in frame.references.items()}
        effects = {name: reference.value for name, reference in moved.items()}
        for name, (k, n) in self.effects.items():
            # The score's tangent is used, since with a log link the score itself would make the step overshoot.
            conditional = functools.partial(self._conditionals, shares=frame.shares, names=[name])
            _, change = jax.jvp(conditional, then, jax.tree.map(jnp.subtract, (free, effects), then))
            at = conditional(free, effects)[name]._replace(score=frame.references[name].score + change[name].score)
            effects[name], own = whitened(moved[name], at, z[used : used + k * n].reshape(k, n))
            used, volume = used + k * n, volume + own
        trace = self._trace_at(free, effects)
        for name, x in {**free, **effects}.items():
            if x.size:
                transform, x = biject_to(trace[name]["fn"].support), x.reshape(self._shapes[name])
                volume += transform.log_abs_det_jacobian(x, trace[name]["value"]).sum()
        return trace, volume

    def log_density(self, z: jax.Array, frame: Frame) -> jax.Array:
        trace, volume = self._at(z, frame)
        return volume + sum(tracing.log_prob(site).sum() for site in trace.values() if site["type"] == "sample")

    def frame(self, start: tracing.Sites, shares: np.ndarray, rng: np.random.Generator) -> Frame:
        """Around the parameters' mode, with the effects integrated out roughly: by averaging over one u and -u.

        With u at 0 the search could run to where the effects are badly whitened, as at a correlation of 1.
        """

        def unconstrained(values: tracing.Sites) -> tracing.Sites:
            shapes = {name: jnp.shape(site["value"]) for name, site in self.trace().items() if name in self._shapes}
            trace = self.trace(fixed={name: x for name, x in values.items() if shapes.get(name) == x.shape})
            return {name: biject_to(trace[name]["fn"].support).inv(trace[name]["value"]) for name in self._shapes}

        first = compiled(unconstrained, runs_often=False)(dict(start))
        first = {name: np.where(np.isfinite(x), x, 0) for name, x in first.items()}
        origin, count = self.layout.join(first), self.layout.size
        effects = {name: first[name].reshape(shape) for name, shape in self.effects.items()}
        conditionals = compiled(
            lambda x, at: self._conditionals(self.layout.split(x), at, shares, list(self.effects)), runs_often=False
        )
        gradient = compiled(jax.value_and_grad(self.log_density), runs_often=False)
        frame = Frame(origin, np.eye(count), {}, shares, origin)

        u = rng.standard_normal(self.size - count)

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            both = [gradient(np.append(z, sign * u), frame) for sign in (1, -1)]
            value, slopes = (np.mean(part, axis=0) for part in zip(*both, strict=True))
            return (-float(value), -slopes[:count]) if np.isfinite(value + slopes.sum()) else (np.inf, np.zeros(count))

        for round_ in range(_ROUNDS + 1):
            found = references(lambda at, x=frame.origin: conditionals(x, at), effects, rng) if effects else {}  # type: ignore[misc]
            frame, effects = (
                frame._replace(references=found, found_at=frame.origin),
                {name: np.asarray(each.value) for name, each in found.items()},
            )
            if not np.isfinite(cost(np.zeros(count))[0]):
                raise InputError("The model's density or its gradient is not finite at the start. Check its supports.")
            if count <= _MOST_WHITENED:
                hessian = np.array([cost(step)[1] - cost(-step)[1] for step in 1e-4 * np.eye(count)]) / 2e-4
                frame = frame._replace(root=frame.root @ _inverse_root(hessian, frame, self.layout))
            if round_ < _ROUNDS:
                with np.errstate(all="ignore"), contextlib.suppress(ValueError):
                    best = optimize.minimize(
                        cost, np.zeros(count), jac=True, method="L-BFGS-B", options={"maxiter": _SEARCH_STEPS}
                    )
                    frame = frame._replace(origin=frame.origin + frame.root @ best.x)
        return frame

    def runner(self, frame: Frame, sampler: Sampler) -> Callable[[Sampler, np.random.Generator], JointRun]:
        """Its runs share compiled code."""
        nuts = Nuts(self.log_density, sampler.warmup, sampler.tree_depth)

        def sites(z: jax.Array, frame: Frame) -> tuple[tracing.Sites, jax.Array]:
            trace, volume = self._at(z, frame)
            derived = [name for name, site in trace.items() if site["type"] == "deterministic"]
            return {name: trace[name]["value"] for name in (*self._shapes, *derived)}, volume

        kernel = compiled(
            lambda zs, frame: jax.lax.map(lambda z: sites(z, frame), zs), runs_often=len(self.data.y) > 2000
        )

        def run(sampler: Sampler, rng: np.random.Generator) -> JointRun:
            chains = nuts.run(rng.standard_normal((sampler.chains, self.size)), [frame] * sampler.chains, sampler, rng)
            values, volumes = over_draws(lambda z: kernel(z, frame), chains.z)
            return JointRun(
                values, chains.statistics | {"lp": chains.statistics["lp"] - volumes}, self.work(chains.steps)
            )

        return run


def _moments(
    prior: dist.Distribution, shares: np.ndarray, shape: tuple[int, ...], block: tuple[int, int]
) -> list[jax.Array]:
    """A mixture's are those of the components to which each centre belonged at the start."""
    law = unwrapped(prior)
    is_mixture = isinstance(law, dist.MixtureSameFamily)
    law = unwrapped(law.component_distribution) if is_mixture else law
    mean, variance = getattr(law, "loc", 0.0), getattr(law, "scale", 1.0) ** 2
    if is_mixture:
        own = (shares * mean).sum(axis=-1)
        mean, variance = own, (shares * (variance + (mean - own[:, None]) ** 2)).sum(axis=-1)
    return [jnp.broadcast_to(part, shape).reshape(block) for part in (mean, variance)]


def _inverse_root(hessian: np.ndarray, frame: Frame, layout: Layout) -> np.ndarray:
    """A site that is flat, or that curves the wrong way, gets a moderate scale."""
    is_location = np.concatenate([np.full(math.prod(s), n in ("beta", "means")) for n, s in layout.shapes.items()])
    scales = np.sqrt(np.abs(np.diag(hessian))) + 1e-100
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(scales, scales))
    hessian = (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T * np.outer(scales, scales)
    hessian += frame.root.T @ (frame.root * np.where(is_location, 0, _WIDEST**-2)[:, None]) + 1e-100 * np.eye(
        len(scales)
    )
    return np.linalg.inv(np.linalg.cholesky(hessian)).T
