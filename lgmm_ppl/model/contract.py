"""What tracing reveals about a model, and the reasons for refusing one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.ops.provenance import eval_provenance

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import ColumnNeeded, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES, Model
from lgmm_ppl.model.priors import unwrapped
from lgmm_ppl.support.compilation import abstractly, compiled

Kind = Literal["binary", "count", "positive", "real", "any"]
_PROBE_ROWS, _PROBE_CENTERS = 24, 6


@dataclass(frozen=True)
class Structure:
    row_sites: tuple[str, ...]  # the parameters that the rows depend on, beta first
    mixture_sites: tuple[str, ...]  # those that gamma's distribution depends on
    gaussian_components: bool
    linear: bool  # beta enters only as X @ beta
    additive: bool  # and gamma is added to that, so it can absorb the columns' means
    priors_use_data: bool


def example_data(terms: int, columns: Sequence[str], rows: int = _PROBE_ROWS) -> ModelData:
    """Made-up rows of moderate size, on which a changed likelihood cannot hide in rounding."""
    rng = np.random.default_rng(0)
    y, center = np.ones(rows), np.arange(rows, dtype=np.int32) % _PROBE_CENTERS
    further = {name: rng.integers(0, 2, rows) + np.arange(rows) % 2.0 for name in columns}
    X, offset = rng.normal(0, 0.5, (rows, terms)), rng.normal(0, 0.1, rows)
    return ModelData(X, y, center, offset, np.full(rows, 3), further, _PROBE_CENTERS)


def requirements(model: Model, terms: int) -> tuple[Kind, tuple[str, ...]]:
    """The kind of outcome that the model observes, and the further columns that it reads."""
    columns: tuple[str, ...] = ()
    while True:
        try:
            return abstractly(
                lambda d: _outcome_kind(checked_trace(model, d, 1)), example_data(terms, columns)
            ), columns
        except ColumnNeeded as needed:
            columns += (needed.column,)


def _outcome_kind(trace: tracing.Trace) -> Kind:
    support = trace["y"]["fn"].support
    if support is constraints.boolean:
        return "binary"
    if isinstance(support, constraints.integer_interval):
        return "any"  # two labels, cbind() or counts may all be meant
    if support.is_discrete:
        return "count"
    return "positive" if support is constraints.positive else "real"


def checked_trace(model: Model, data: ModelData, components: int) -> tracing.Trace:
    try:
        trace = tracing.run(model, data, components)
    except (InputError, ColumnNeeded):
        raise
    except Exception as error:  # the user's code can raise anything
        raise InputError(
            f"The model failed when called as model(data, components={components}): {type(error).__name__}: "
            f"{str(error).splitlines()[0] if str(error) else ''} (Models run under jax.jit: use jax.numpy, not numpy.)"
        ) from error
    sampled = [name for name, site in trace.items() if site["type"] == "sample"]
    if absent := [name for name in ("beta", *MIXTURE_SITES, "gamma", "y") if name not in sampled]:
        raise InputError(
            f"The model has no sample site {listing(absent)}. Its sample sites are {listing(sampled, 20)}."
        )
    if parameters := [name for name, site in trace.items() if site["type"] == "param"]:
        raise InputError(f"Declare {listing(parameters)} with numpyro.sample: numpyro.param sites are not estimated.")
    if not trace["y"]["is_observed"]:
        raise InputError("The model's site 'y' must be observed: pass obs=data.y.")
    mixture = unwrapped(trace["gamma"]["fn"])
    if not isinstance(mixture, dist.MixtureSameFamily) or mixture.shape() != ():
        raise InputError("The site 'gamma' must be one MixtureSameFamily, the same for all centres, in their plate.")
    shapes = {"beta": data.X.shape[1:], "gamma": (data.n_centers,), **dict.fromkeys(MIXTURE_SITES, (components,))}
    for name, shape in shapes.items():
        if trace[name]["fn"].shape() != shape:
            raise InputError(f"The site {name!r} must have shape {shape} here, not {trace[name]['fn'].shape()}.")
    if jnp.shape(tracing.log_prob(trace["y"])) != data.y.shape:
        raise InputError("The site 'y' must give one log-probability for each row: do not use to_event on it.")
    return trace


def free_shapes(model: Model, data: ModelData, components: int) -> dict[str, tuple[int, ...]]:
    def read(data: ModelData) -> dict[str, tuple[int, ...]]:
        sites = tracing.parameter_sites(checked_trace(model, data, components))
        return {name: tracing.free_shape(site) for name, site in sites.items()}

    return abstractly(read, data)


def examine(model: Model, data: ModelData) -> Structure:
    """Dependence is read off the traced program; how things enter it, off values at random points."""
    shapes = free_shapes(model, data, 1)
    rng = np.random.default_rng(1)
    free = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}
    gamma = rng.normal(0, 0.5, data.n_centers)
    rows, mixing, prior = _dependence(model, data, free, gamma)
    if shared := [name for name in MIXTURE_SITES if name in rows]:
        raise InputError(f"The site 'y' depends on {listing(shared)} directly. It may do so only through gamma.")
    if "gamma" not in rows:
        raise InputError("The site 'y' does not depend on gamma. Add gamma[data.center] to the linear predictor.")
    if "gamma" in prior:
        raise InputError("A factor or site other than 'y' depends on gamma. Put the whole likelihood in the site 'y'.")
    smaller = _other_rows(data)
    if sized := [name for name, shape in free_shapes(model, smaller, 1).items() if shape != shapes[name]]:
        raise InputError(f"{listing(sized)} has one value for each row or centre. Only gamma is integrated out.")

    def densities(data: ModelData, free: tracing.Sites, fixed: tracing.Sites) -> tuple[jax.Array, ...]:
        trace = tracing.run(model, data, 1, free, fixed)
        mean, sd, beta = trace["means"]["value"], trace["sds"]["value"], trace["beta"]["value"]
        standardized = tracing.component_logs(trace, mean + sd * jnp.array([-1.0, 0.0, 2.0])) + jnp.log(sd)
        return tracing.log_prob(trace["y"]), jnp.append(standardized, tracing.log_prior(trace)), beta

    probe = compiled(densities, runs_often=False)
    base, others, beta = probe(data, free, {"gamma": gamma})
    for center in range(data.n_centers):
        moved = probe(data, free, {"gamma": gamma + (np.arange(data.n_centers) == center)})[0]
        if not _same(moved[data.center != center], base[data.center != center]):
            raise InputError("The model's rows depend on another centre's gamma. Each may use gamma[data.center] only.")
    part, part_others, _ = probe(smaller, free, {"gamma": np.append(0.7, gamma)})
    if not _same(part, base[: len(part)]):
        raise InputError(
            "A row's likelihood depends on other rows or on its centre's number, but rows are evaluated in chunks. "
            "Compute such summaries beforehand, as columns."
        )
    elsewhere = {**free, "means": free["means"] + 0.4, "sds": free["sds"] - 0.3}
    if not _same(probe(data, elsewhere, {"gamma": gamma})[1][:-1], others[:-1]):
        raise InputError("The components of gamma must have `means` as their location and `sds` as their scale.")
    shifted = probe(data.replace(X=data.X + 0.25), free, {"gamma": gamma - 0.25 * beta.sum()})[0]
    try:
        index = data.replace(X=(data.X @ beta)[:, None])
        linear = _same(beta, free["beta"]) and _same(probe(index, free, {"gamma": gamma, "beta": np.ones(1)})[0], base)
    except Exception:  # a model that indexes particular columns may fail in any way on one column
        linear = False
    mixture = abstractly(lambda d: type(unwrapped(_mixture(model, d).component_distribution)), data)
    return Structure(
        row_sites=("beta", *(name for name in shapes if name in rows and name != "beta")),
        mixture_sites=tuple(name for name in shapes if name in mixing or name in MIXTURE_SITES),
        gaussian_components=mixture is dist.Normal,
        linear=linear,
        additive=_same(shifted, base),
        priors_use_data="data" in prior | mixing or not _same(others, part_others),
    )


def _mixture(model: Model, data: ModelData) -> dist.MixtureSameFamily:
    return unwrapped(tracing.run(model, data, 1)["gamma"]["fn"])


def _dependence(model: Model, data: ModelData, free: tracing.Sites, gamma: np.ndarray) -> list[frozenset[str]]:
    """The inputs that reach the rows' likelihood, gamma's density, and the prior."""

    def parts(data: ModelData, gamma: jax.Array, **free: jax.Array) -> list[jax.Array]:
        trace = tracing.run(model, data, 1, free, {"gamma": gamma})
        return [tracing.log_prob(trace["y"]), tracing.log_prob(trace["gamma"]), tracing.log_prior(trace)]

    with jax.enable_x64(True):
        return eval_provenance(parts, data=data, gamma=gamma, **free)


def _other_rows(data: ModelData) -> ModelData:
    """Fewer rows, with their centres numbered differently."""
    part = jax.tree.map(lambda column: column[: _PROBE_ROWS // 2 + 1], data)
    return part.replace(center=part.center + 1, n_centers=data.n_centers + 1)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-10, atol=1e-10, equal_nan=True))
