"""What a user's model does on the user's own rows, which its traced program does not show."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtri
from numpyro.distributions import constraints

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.model import coefficients, tracing
from lgmm_ppl.model.checks.contract import EXAMPLE_CENTERS, EXAMPLE_ROWS, Structure, fewer_rows, not_integrable
from lgmm_ppl.model.data import UNIT, Model, ModelData, with_layers
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.model.traced import TracedModel
from lgmm_ppl.support.compilation import Array, Kernel, compiled

_USES_OTHER_ROWS = (
    "A row's likelihood depends on other rows, or on its own or its centre's position, but rows are evaluated in "
    "chunks. Compute summaries such as a mean or a maximum beforehand, as columns."
)


def probed_structure(traced: TracedModel, data: ModelData) -> Structure:
    """Refuse a model that the engine would get wrong, and find the shortcuts that it allows."""
    read_outcome = traced.once("outcome", lambda: outcome_reader(traced.function, 1))
    observed, allowed = read_outcome(data)
    check_outcome(observed, allowed, data)
    data = _telling_rows(data)
    rng = np.random.default_rng(1)
    free = {name: rng.normal(0, 0.3, shape) for name, shape in traced.shapes(1).items()}
    gamma = rng.normal(0, 0.5, data.n_centers)

    def densities(data: ModelData, free: tracing.Sites, fixed: tracing.Sites) -> tuple[jax.Array, ...]:
        trace = tracing.run(traced.function, data, 1, free, fixed)
        mean = trace["means"]["value"]
        sd = trace["sds"]["value"]
        beta = trace["beta"]["value"]
        standardized = tracing.component_logs(trace, mean + sd * jnp.array([-1.0, 0.0, 2.0])) + jnp.log(sd)
        return tracing.log_prob(trace["y"]), jnp.append(standardized, tracing.log_prior(trace)), beta

    probe = traced.once("probe", lambda: compiled(densities, runs_often=False))
    base, others, beta = probe(data, free, {"gamma": gamma})
    for center in range(data.n_centers):
        moved = probe(data, free, {"gamma": gamma + (np.arange(data.n_centers) == center)})[0]
        if not _same(moved[data.center != center], base[data.center != center]):
            raise not_integrable(
                "The model's rows depend on another centre's gamma. Each may use gamma[data.center] only."
            )
    if UNIT in data.columns:
        effects = np.array([0.3, -0.2])
        each = np.array([probe(data, free, {"gamma": gamma + effect})[0] for effect in effects])
        if not _same(probe(data, free, {"gamma": gamma, "unit_effect": effects})[0], np.choose(data[UNIT], each)):
            raise InputError(
                "The rows must use unit effects only in the sum gamma[data.center] + unit_effect[data.unit]."
            )
    part, part_others, _ = probe(fewer_rows(data), free, {"gamma": np.append(0.7, gamma)})
    copies = (_rows(data, np.full(len(base), row)) for row in range(len(base)))
    alone = np.array([probe(copy, free, {"gamma": gamma})[0] for copy in copies])
    if not (_same(part, base[: len(part)]) and _same(alone, base[:, None])):
        raise not_integrable(_USES_OTHER_ROWS)
    elsewhere = {**free, "means": free["means"] + 0.4, "sds": free["sds"] - 0.3}
    if not _same(probe(data, elsewhere, {"gamma": gamma})[1][:-1], others[:-1]):
        raise InputError("The components of gamma must have `means` as their location and `sds` as their scale.")

    # A shortcut is taken only on the evidence of finite numbers.
    is_telling = bool(np.isfinite(base).mean() > 0.5)
    change = rng.normal(0, 0.25, len(beta))
    shifted = probe(data.replace(X=data.X + change), free, {"gamma": gamma - change @ beta})[0]
    try:
        index = data.replace(X=(data.X @ beta)[:, None])
        linear = _same(beta, free["beta"]) and _same(probe(index, free, {"gamma": gamma, "beta": np.ones(1)})[0], base)
    except Exception:  # a model that indexes particular columns may fail in any way on one column
        linear = False
    additive = is_telling and _same(shifted, base)

    def is_absorbed(slopes: np.ndarray) -> bool:
        return _same(probe(data.replace(X=data.X + change), free, {"gamma": gamma - change @ slopes})[0], base)

    return dataclasses.replace(
        traced.structure,
        linear=is_telling and linear,
        additive=additive,
        rescaled=is_telling and not additive and _is_rescaled(traced, data, free, is_absorbed),
        scaled_sites=_scaled_sites(traced, data, free, gamma),
        priors_use_data=traced.structure.priors_use_data or not _same(others, part_others),
    )


def _is_rescaled(
    traced: TracedModel, data: ModelData, free: tracing.Sites, is_absorbed: Callable[[np.ndarray], bool]
) -> bool:
    """Not if it is gamma that is scaled, as in X @ beta - gamma: beta is then the effect on a usual link's scale."""

    def kernel(rows: ModelData, free: tracing.Sites) -> tuple[jax.Array, ...]:
        values = {name: site["value"] for name, site in tracing.parameter_sites(trace_at(rows, free)).items()}

        def links(step: jax.Array) -> jax.Array:
            try:
                mean = unwrapped(trace_at(rows.replace(X=rows.X + step), free)["y"]["fn"]).mean
            except NotImplementedError:
                return jnp.zeros((1, 1))
            return jnp.stack([mean, jnp.log(mean), logit(mean / rows.trials), ndtri(mean / rows.trials)])

        step = values["beta"] / (values["beta"] @ values["beta"])  # which adds 1 to X @ beta
        return (
            coefficients.slopes(traced, rows, values, jnp.zeros(())),
            values["beta"],
            jax.jvp(links, (0 * step,), (step,))[1],
        )

    def trace_at(rows: ModelData, free: tracing.Sites) -> tracing.Trace:
        return tracing.run(traced.function, rows, 1, free)

    slopes, beta, rises = compiled(kernel, runs_often=False)(coefficients.few_rows(data), free)
    return is_absorbed(slopes) and not _same(slopes, -beta) and not any(_same(rise, np.ones(1)) for rise in rises)


def _scaled_sites(
    traced: TracedModel, data: ModelData, free: tracing.Sites, gamma: np.ndarray
) -> tuple[tuple[str, str], ...]:
    """The vectors with a proper prior whose spread is another site: in that prior, or as a factor of their values."""
    others = [name for name in free if name not in MIXTURE_SITES]
    vectors = [name for name in others if free[name].size > 1 and name in traced.structure.row_sites]
    if len(others) == 1 or not vectors:
        return ()

    def densities(free: tracing.Sites) -> dict[str, jax.Array]:
        trace = tracing.run(traced.function, data, 1, free, {"gamma": gamma})
        return {name: tracing.log_prob(trace[name]).ravel() for name in ("y", *vectors)}

    slopes = compiled(jax.jacfwd(densities), runs_often=False)(free)

    def of_rows(name: str, direction: Array) -> np.ndarray:
        return slopes["y"][name].reshape(len(data.y), -1) @ direction.ravel()

    def is_scale(vector: str, scale: str) -> bool:
        stretched = of_rows(vector, free[vector])
        moved = of_rows(scale, np.ones(free[scale].shape))
        is_factor = bool(moved.any()) and _same(
            stretched * (moved @ stretched) / (stretched @ stretched + 1e-300), moved
        )
        return bool(slopes[vector][vector].any() and (slopes[vector][scale].any() or is_factor))

    return tuple(
        (vector, scale) for vector in vectors for scale in others if scale != vector and is_scale(vector, scale)
    )


def check_against_one_trace(
    traced: TracedModel, data: ModelData, theta: np.ndarray, gamma: np.ndarray, engine: np.ndarray
) -> None:
    """The engine's log-likelihood of each centre at `gamma` must be that of one plain trace over all the rows.

    This guards against idioms that no probe foresees.
    """

    def rows(data: ModelData, theta: jax.Array, gamma: jax.Array) -> jax.Array:
        trace = tracing.run(traced.function, data, 1, traced.row_layout.split(theta), {"gamma": gamma})
        return tracing.log_prob(trace["y"])

    by_row = traced.once("whole", lambda: compiled(rows, runs_often=False))(data, theta, gamma)
    plain = np.bincount(data.center, by_row)
    if not np.allclose(engine, plain, rtol=1e-7, atol=1e-3):
        raise not_integrable(
            f"The model's log density over all the rows at once is {plain.sum():.3f}, but {engine.sum():.3f} in "
            f"chunks. {_USES_OTHER_ROWS}"
        )


def outcome_reader(model: Model, components: int) -> Kernel:
    """From the rows to what the site 'y' observes, and whether each value lies in its support."""

    def read(data: ModelData) -> tuple[jax.Array, jax.Array]:
        site = tracing.run(model, data, components)["y"]
        support = site["fn"].support
        # The ends of a continuous range can move with the parameters, which are arbitrary here.
        is_fixed = support.is_discrete or not jax.tree.leaves(support) or support is constraints.unit_interval
        return site["value"], support(site["value"]) | (not is_fixed)

    return compiled(read, runs_often=False)


def observes_the_outcome(observed: np.ndarray, data: ModelData) -> bool:
    return np.shape(observed) == data.y.shape and np.allclose(observed, data.y, rtol=1e-6, atol=0)


def check_outcome(observed: np.ndarray, allowed: np.ndarray, data: ModelData) -> None:
    if not observes_the_outcome(observed, data):
        raise InputError(
            "The model observes something other than data.y, so its totals, predictions and simulated outcomes would "
            "be on another scale. Pass obs=data.y, and transform the outcome in the formula, as in log(y) ~ x."
        )
    if not allowed.all():
        raise InputError(
            f"The outcome has {(~allowed).sum():,} values outside the support of the model's site 'y': "
            f"{listing(np.unique(data.y[~allowed]))}. (Categories are numbered from 0.)"
        )


def _telling_rows(data: ModelData) -> ModelData:
    """A few of the rows, with the extremes of the outcome and of each further column among them."""
    extremes = [end(column) for column in (data.y, *data.columns.values()) for end in (np.argmin, np.argmax)]
    others = np.random.default_rng(0).integers(len(data.y), size=EXAMPLE_ROWS)
    center = np.arange(EXAMPLE_ROWS, dtype=np.int32) % EXAMPLE_CENTERS
    few = _rows(data, np.append(extremes, others)[:EXAMPLE_ROWS]).replace(center=center, n_centers=EXAMPLE_CENTERS)
    return with_layers(few, np.arange(EXAMPLE_ROWS) // EXAMPLE_CENTERS % 2 if UNIT in data.columns else None, None)


def _rows(data: ModelData, which: np.ndarray) -> ModelData:
    return jax.tree.map(lambda column: column[which], data)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-10, atol=1e-10, equal_nan=True))
