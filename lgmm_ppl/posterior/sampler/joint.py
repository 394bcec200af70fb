"""NUTS on every site of a model. It needs nothing but the model's trace."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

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
from lgmm_ppl.posterior.sampler.whitening import Conditional, Effects, Reference, references, whitened
from lgmm_ppl.support.compilation import Array, Kernel, abstractly, compiled, over_draws
from lgmm_ppl.support.limits import MAX_DRAW_CELLS, MAX_JOINT_WORK

# These are choices.
_LARGEST_BLOCK = 64  # of effects whose correlations are followed
_MOST_WHITENED = 200  # parameters
_ROUNDS = 2  # of the search for the mode
_SEARCH_STEPS = 40  # in each round
_WIDEST = 1.0  # the largest sd of an unconstrained parameter, other than a coefficient or a mean
_DIFFERENCE = 1e-4  # the step of the Hessian's finite differences
# Work is counted as in routes.py
_USUAL_STEPS = 20
_STEP_WORK = 2000
_ROW_WORK = 2


class Standardization(NamedTuple):
    """A change of variables under which the posterior of z is nearly standard normal. `Joint._at` applies it."""

    origin: np.ndarray  # the parameters' unconstrained values are origin + root @ z
    root: np.ndarray
    references: dict[str, Reference]  # for each site of effects
    shares: np.ndarray  # (centres, components): each centre's memberships at the start
    found_at: np.ndarray  # the parameters at which the references were found


class JointRun(NamedTuple):
    """The draws of one run."""

    sites: dict[str, np.ndarray]  # (chains, draws, ...), as are the statistics
    statistics: dict[str, np.ndarray]
    work: float  # as `Joint.work` counts it
    mismatch: float = 0.0  # none, since the chains move on the exact density


class Joint:
    """A model bound to its data.

    Its latent sites are of two kinds. The parameters are in `layout`. The effects, such as gamma, are in `effects`,
    which gives each site's (k, n): it has n independent blocks of k effects.
    """

    def __init__(self, model: Model, data: ModelData, components: int) -> None:
        self.model = model
        self.data = data
        self.components = components
        shapes, self.effects = self._structure()
        self.layout = Layout({name: shape for name, shape in shapes.items() if name not in self.effects})
        self.size = sum(map(math.prod, shapes.values()))
        self._shapes = shapes

    def trace(
        self, free: tracing.Sites | None = None, fixed: tracing.Sites | None = None, key: jax.Array | None = None
    ) -> tracing.Trace:
        data = jax.tree.map(jnp.asarray, self.data)
        return tracing.run(self.model, data, self.components, free, fixed, key)

    def _structure(self) -> tuple[dict[str, tuple[int, ...]], dict[str, tuple[int, int]]]:
        """Each latent site's unconstrained shape, and the blocks of those to whiten, gamma first."""
        trace = abstractly(self.trace)
        parameters = tracing.parameter_sites(trace)
        latent = {
            name: site
            for name, site in trace.items()
            if name in parameters or (site["type"] == "sample" and is_effect(site))
        }
        shapes = {name: tracing.free_shape(site) for name, site in latent.items()}

        hierarchical = self._with_unknown_scale(parameters, shapes)
        names = [name for name in latent if name in hierarchical or name not in parameters]
        names.sort(key=lambda name: name != "gamma")

        effects = {}
        for name in names:
            shape = shapes[name]
            size = math.prod(shape)
            is_outside_plates = name in parameters and not latent[name]["cond_indep_stack"]
            may_be_correlated = len(shape) == 2 or is_outside_plates
            if may_be_correlated and shape[0] <= _LARGEST_BLOCK:
                effects[name] = (shape[0], size // shape[0])
            else:
                effects[name] = (1, size)
        return shapes, effects

    def _with_unknown_scale(self, parameters: tracing.Trace, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        """The normal vectors whose prior sd depends on other parameters. They are whitened like effects."""
        normals = []
        for name, site in parameters.items():
            is_normal = type(unwrapped(site["fn"])) is dist.Normal
            if is_normal and name not in MIXTURE_SITES and math.prod(shapes[name]) > 1:
                normals.append(name)

        def scales(value: jax.Array) -> tracing.Sites:
            trace = self.trace({name: jnp.full(shapes[name], value) for name in parameters})
            return {name: unwrapped(trace[name]["fn"]).scale for name in normals}

        # With every parameter at 0, and then at 1
        found = compiled(jax.vmap(scales), runs_often=False)(np.arange(2.0))
        return [name for name, both in found.items() if np.ptp(both, axis=0).any()]

    def work(self, steps: float) -> float:
        """Of that many evaluations of the density."""
        rows = len(self.data.y) * (1 + len(self.effects))  # a pass for the density, and one for each site of effects
        blocks = sum(k * k * n for k, n in self.effects.values())
        return steps * (_ROW_WORK * rows + _ROW_WORK * blocks + _STEP_WORK)

    def usual_work(self, sampler: Sampler) -> float:
        return self.work(sampler.chains * sampler.iterations * _USUAL_STEPS)

    def check_size(self, sampler: Sampler) -> None:
        iterations = sampler.chains * sampler.iterations
        if self.size * iterations > MAX_DRAW_CELLS:
            raise InputError(
                f"{self.size:,} unknowns by {iterations:,} iterations is past the limit of "
                f"{MAX_DRAW_CELLS:,} values. Take fewer draws or chains."
            )
        excess = self.usual_work(sampler) / MAX_JOINT_WORK
        if excess > 1:
            raise InputError(
                f"This run is too large. With this model and so many draws, the limit is about "
                f"{len(self.data.y) / excess:,.0f} rows, and there are {len(self.data.y):,}. "
                "Take fewer draws or chains."
            )

    # The density in the coordinates z

    def log_density(self, z: jax.Array, frame: Standardization) -> jax.Array:
        trace, log_jacobian = self._at(z, frame)
        log_joint = sum(tracing.log_prob(site).sum() for site in trace.values() if site["type"] == "sample")
        return log_jacobian + log_joint

    def _at(self, z: jax.Array, frame: Standardization) -> tuple[tracing.Trace, jax.Array]:
        """The trace at z = (z_0, u_1, u_2, ...), and the log Jacobian of the whole change of variables.

        parameters    x_0 = origin + root z_0
        effects       x_j = m_j + L_j'^-1 u_j, with P_j = L_j L_j'
        site values   T(x), where T takes the whole line to the site's support
        log Jacobian  -sum_j log det L_j + sum log |det T'(x)|, without the constant log det root

        The conditional mean m_j and precision P_j are those of `whitening.py`. They depend only on x_0 to x_j-1, so the
        Jacobian is triangular.
        """
        used = self.layout.size
        free = self.layout.split(frame.origin + frame.root @ z[:used])
        reference_free = self.layout.split(frame.found_at)
        reference_effects = {name: reference.value for name, reference in frame.references.items()}
        reference_point = (reference_free, reference_effects)

        # The references follow the average of the mixture's means.
        rise: Array = jnp.zeros(())
        if "means" in free:
            rise = frame.shares.mean(axis=0) @ (free["means"] - reference_free["means"])
        moved = {name: reference.moved(rise) for name, reference in frame.references.items()}
        effects = {name: reference.value for name, reference in moved.items()}

        log_jacobian = jnp.zeros(())
        for name, (k, n) in self.effects.items():
            # The score's tangent is used, since with a log link the score itself would make the step overshoot.
            conditionals = functools.partial(self._conditionals, shares=frame.shares, names=[name])
            displacement = jax.tree.map(jnp.subtract, (free, effects), reference_point)
            _, change = jax.jvp(conditionals, reference_point, displacement)
            conditional = conditionals(free, effects)[name]
            conditional = conditional._replace(score=frame.references[name].score + change[name].score)

            u = z[used : used + k * n].reshape(k, n)
            used += k * n
            effects[name], site_log_jacobian = whitened(moved[name], conditional, u)
            log_jacobian += site_log_jacobian

        trace = self._trace_at(free, effects)
        for name, x in {**free, **effects}.items():
            if x.size:
                transform = biject_to(trace[name]["fn"].support)
                x = x.reshape(self._shapes[name])
                log_jacobian += transform.log_abs_det_jacobian(x, trace[name]["value"]).sum()
        return trace, log_jacobian

    def _conditionals(
        self, free: tracing.Sites, effects: tracing.Sites, shares: np.ndarray, names: list[str]
    ) -> dict[str, Conditional]:
        """The score and the prior's moments, for each of the named sites of effects."""

        def loglik(named: tracing.Sites) -> tuple[jax.Array, dict[str, list[jax.Array]]]:
            trace = self._trace_at(free, {**effects, **named})
            moments = {
                name: _prior_moments(trace[name]["fn"], shares, self._shapes[name], self.effects[name])
                for name in names
            }
            terms = [tracing.log_prob(site).sum() for site in tracing.observed_sites(trace)]
            return sum(terms, jnp.zeros(())), moments

        scores, moments = jax.grad(loglik, has_aux=True)({name: effects[name] for name in names})
        return {name: Conditional(scores[name], *moments[name]) for name in names}

    def _trace_at(self, free: tracing.Sites, effects: tracing.Sites) -> tracing.Trace:
        reshaped = {name: blocks.reshape(self._shapes[name]) for name, blocks in effects.items()}
        return self.trace({**free, **reshaped})

    # Finding the standardization

    def frame(self, start: tracing.Sites, shares: np.ndarray, rng: np.random.Generator) -> Standardization:
        """Around the parameters' mode, with the effects integrated out roughly: by averaging over one u and -u.

        With u at 0 the search could run to where the effects are badly whitened, as at a correlation of 1.
        """

        def conditionals_at(position: jax.Array, effects: tracing.Sites) -> dict[str, Conditional]:
            return self._conditionals(self.layout.split(position), effects, shares, list(self.effects))

        conditionals = compiled(conditionals_at, runs_often=False)
        density_and_gradient = compiled(jax.value_and_grad(self.log_density), runs_often=False)

        count = self.layout.size
        first = self._unconstrained(start)
        origin = self.layout.join(first)
        effects: Effects = {name: first[name].reshape(blocks) for name, blocks in self.effects.items()}
        frame = Standardization(origin=origin, root=np.eye(count), references={}, shares=shares, found_at=origin)
        u = rng.standard_normal(self.size - count)

        for round_ in range(_ROUNDS + 1):
            # 1. The effects' mode, given the parameters
            if effects:
                found = references(functools.partial(conditionals, frame.origin), effects, rng)
                effects = {name: np.asarray(reference.value) for name, reference in found.items()}
                frame = frame._replace(references=found)
            frame = frame._replace(found_at=frame.origin)

            cost = _Cost(density_and_gradient, frame, u)
            at_origin, _ = cost(np.zeros(count))
            if not np.isfinite(at_origin):
                raise InputError("The model's density or its gradient is not finite at the start. Check its supports.")

            # 2. The parameters' scales and correlations
            if count <= _MOST_WHITENED:
                root = frame.root @ _inverse_root(cost.hessian(), frame, self.layout)
                frame = frame._replace(root=root)

            # 3. The parameters' mode. The last round stays where its references and scales were found.
            if round_ < _ROUNDS:
                with np.errstate(all="ignore"), contextlib.suppress(ValueError):
                    best = _Cost(density_and_gradient, frame, u).minimizer()
                    frame = frame._replace(origin=frame.origin + frame.root @ best)
        return frame

    def _unconstrained(self, start: tracing.Sites) -> dict[str, np.ndarray]:
        """Every latent site's start on the whole line. It is 0 if missing, of another shape, or outside the support."""

        def transformed(values: tracing.Sites) -> tracing.Sites:
            shapes = {name: jnp.shape(site["value"]) for name, site in self.trace().items() if name in self._shapes}
            usable = {name: x for name, x in values.items() if shapes.get(name) == x.shape}
            return tracing.unconstrained(self.trace(fixed=usable), self._shapes)

        found = compiled(transformed, runs_often=False)(dict(start))
        return {name: np.where(np.isfinite(x), x, 0) for name, x in found.items()}

    # Sampling

    def runner(self, frame: Standardization, sampler: Sampler) -> Callable[[Sampler, np.random.Generator], JointRun]:
        """A function that runs the chains. Its runs share compiled code."""
        nuts = Nuts(self.log_density, sampler.warmup, sampler.tree_depth)

        def sites(z: jax.Array, frame: Standardization) -> tuple[tracing.Sites, jax.Array]:
            trace, log_jacobian = self._at(z, frame)
            derived = [name for name, site in trace.items() if site["type"] == "deterministic"]
            values = {name: trace[name]["value"] for name in (*self._shapes, *derived)}
            return values, log_jacobian

        def sites_of_block(block: jax.Array, frame: Standardization) -> tuple[tracing.Sites, jax.Array]:
            return jax.lax.map(lambda z: sites(z, frame), block)

        kernel = compiled(sites_of_block, runs_often=len(self.data.y) > 2000)

        def run(sampler: Sampler, rng: np.random.Generator) -> JointRun:
            starts = rng.standard_normal((sampler.chains, self.size))
            chains = nuts.run(starts, [frame] * sampler.chains, sampler, rng)
            values, log_jacobians = over_draws(lambda block: kernel(block, frame), chains.z)
            statistics = chains.statistics | {"lp": chains.statistics["lp"] - log_jacobians}
            return JointRun(sites=values, statistics=statistics, work=self.work(chains.steps))

        return run


class _Cost(NamedTuple):
    """What the search for the parameters' mode minimises.

    cost(z_0) = -(log p(z_0, u) + log p(z_0, -u)) / 2
    """

    density_and_gradient: Kernel
    frame: Standardization
    u: np.ndarray  # one draw of the whitened effects

    def __call__(self, z_0: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient."""
        both = [self.density_and_gradient(np.append(z_0, u), self.frame) for u in (self.u, -self.u)]
        densities, gradients = zip(*both, strict=True)
        density = np.mean(densities, axis=0)
        gradient = np.mean(gradients, axis=0)
        if not np.isfinite(density + gradient.sum()):
            return np.inf, np.zeros(len(z_0))
        return -float(density), -gradient[: len(z_0)]

    def hessian(self) -> np.ndarray:
        """At z_0 = 0, by central differences of the gradient."""
        differences = []
        for step in _DIFFERENCE * np.eye(len(self.frame.origin)):
            _, ahead = self(step)
            _, behind = self(-step)
            differences.append(ahead - behind)
        return np.array(differences) / (2 * _DIFFERENCE)

    def minimizer(self) -> np.ndarray:
        start = np.zeros(len(self.frame.origin))
        return optimize.minimize(self, start, jac=True, method="L-BFGS-B", options={"maxiter": _SEARCH_STEPS}).x


def _prior_moments(
    prior: dist.Distribution, shares: np.ndarray, shape: tuple[int, ...], blocks: tuple[int, int]
) -> list[jax.Array]:
    """The mean and the variance. A mixture's are those of the components to which each centre belonged at the start:

    mean_i = sum_c share_ic mu_c
    variance_i = sum_c share_ic (sigma_c^2 + (mu_c - mean_i)^2)
    """
    law = unwrapped(prior)
    is_mixture = isinstance(law, dist.MixtureSameFamily)
    if is_mixture:
        law = unwrapped(law.component_distribution)
    mean = getattr(law, "loc", 0.0)
    variance = getattr(law, "scale", 1.0) ** 2
    if is_mixture:
        component_means = mean
        mean = (shares * component_means).sum(axis=-1)
        variance = (shares * (variance + (component_means - mean[:, None]) ** 2)).sum(axis=-1)
    return [jnp.broadcast_to(part, shape).reshape(blocks) for part in (mean, variance)]


def _inverse_root(hessian: np.ndarray, frame: Standardization, layout: Layout) -> np.ndarray:
    """R with R R' = hessian^-1. A site that is flat, or that curves the wrong way, gets a moderate scale."""
    # Make the eigenvalues positive, with the diagonal scaled to 1 so that the parameters' units do not matter.
    scales = np.sqrt(np.abs(np.diag(hessian))) + 1e-100
    units = np.outer(scales, scales)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / units)
    values = np.maximum(np.abs(values), 1e-8)
    precision = (vectors * values) @ vectors.T * units

    # Add a least precision, taken from the parameters' coordinates to z. Locations are in the outcome's units, so no
    # one bound would suit them.
    by_site = [np.full(math.prod(shape), name in ("beta", "means")) for name, shape in layout.shapes.items()]
    is_location = np.concatenate(by_site)
    least = np.where(is_location, 0, _WIDEST**-2)
    precision += frame.root.T @ (frame.root * least[:, None]) + 1e-100 * np.eye(len(scales))
    return np.linalg.inv(np.linalg.cholesky(precision)).T
