"""What tracing reveals about a model, and the reasons for refusing one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.ops.provenance import eval_provenance

from lgmm_ppl.errors import InputError, NeedsSampling, listing, reason
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import LAG, UNIT, ColumnNeeded, Model, ModelData, with_layers
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import base_support, is_effect, unwrapped
from lgmm_ppl.model.sites import Site
from lgmm_ppl.support.compilation import abstractly

Kind = Literal["binary", "count", "positive", "real", "any"]
EXAMPLE_ROWS = 24
EXAMPLE_CENTERS = 6
_FIELDS = ("X", "y", "center", "offset", "trials")


@dataclass(frozen=True)
class Structure:
    """What a fit needs to know of a model that it can integrate."""

    row_sites: tuple[str, ...]  # the parameters that the rows depend on, beta first
    mixture_sites: tuple[str, ...]  # those that gamma's distribution depends on
    derived_sites: tuple[str, ...]  # the deterministic sites that depend on the parameters alone
    gaussian_components: bool
    ordered_means: bool
    priors_use_data: bool
    generative: bool  # the distribution of y can be sampled as its likelihood reads it
    layer_sites: tuple[str, ...] = ()  # the last of `row_sites`, which reach the rows only through units or periods
    law_sites: tuple[tuple[str, tuple[str, ...]], ...] = ()  # for `unit_effect` and `drift`: what their laws depend on
    gaussian_units: bool = True
    linear: bool = False  # beta enters only as X @ beta
    additive: bool = False  # and gamma is added to that, so it can absorb the columns' means
    rescaled: bool = False  # the rows see X @ b + gamma, where b is not beta but a function of it, such as tau * beta
    scaled_sites: tuple[tuple[str, str], ...] = ()  # each site of further random effects, and that of their scale


def example_data(terms: int, columns: Sequence[str]) -> ModelData:
    """Stand-in rows, for traces that read only shapes and dependence, or only the sites above gamma."""
    ones = np.ones(EXAMPLE_ROWS)
    center = np.arange(EXAMPLE_ROWS, dtype=np.int32) % EXAMPLE_CENTERS
    further = dict.fromkeys(columns, ones)
    data = ModelData(np.ones((EXAMPLE_ROWS, terms)), ones, center, ones, ones.astype(int), further, EXAMPLE_CENTERS)
    return with_layers(data, center if UNIT in columns else None, 0 * center if LAG in columns else None)


def requirements(model: Model, terms: int, has_units: bool = False) -> tuple[Kind, tuple[str, ...]]:
    """The kind of outcome that the model observes, and the further columns that it reads."""
    columns: tuple[str, ...] = ()
    while True:
        try:
            return abstractly(
                lambda d: _outcome_kind(checked_trace(model, d, 1)),
                example_data(terms, (*columns, *([UNIT] if has_units else []))),
            ), columns
        except ColumnNeeded as needed:
            columns += (needed.column,)


class Observed(NamedTuple):
    """What a model makes of the outcome."""

    kind: Kind
    reads: frozenset[str]  # which of data.offset and data.trials its likelihood depends on


def check_model(model: Model, data: ModelData, components: int) -> Observed:
    """What every model must meet, whether it is fitted or sampled."""
    kind = abstractly(lambda rows: _outcome_kind(checked_trace(model, rows, components)), data)

    def log_likelihood(gamma: jax.Array, offset: jax.Array, trials: jax.Array) -> list[jax.Array]:
        rows = jax.tree.map(jnp.asarray, data).replace(offset=offset, trials=trials)
        trace = tracing.run(handlers.substitute(model, {"gamma": gamma}), rows, components)
        return [tracing.log_prob(site) for site in tracing.observed_sites(trace)]

    with jax.enable_x64(True):
        parts = eval_provenance(log_likelihood, gamma=np.zeros(data.n_centers), offset=data.offset, trials=data.trials)
    used = frozenset().union(*parts)
    if "gamma" not in used:
        raise InputError("The site 'y' does not depend on gamma. Add gamma[data.center] to the linear predictor.")
    return Observed(kind, used - {"gamma"})


def _outcome_kind(trace: tracing.Trace) -> Kind:
    if "y" not in trace:
        return "any"
    support = base_support(trace["y"]["fn"])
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
            f"{reason(error).splitlines()[0]} (Models run under jax.jit: use jax.numpy, not numpy. "
            "Columns are floats: index with data.name.astype(int), counting from 0.)"
        ) from error
    if parameters := [name for name, site in trace.items() if site["type"] == "param"]:
        raise InputError(f"Declare {listing(parameters)} with numpyro.sample: numpyro.param sites are not estimated.")
    shapes = {**dict.fromkeys(MIXTURE_SITES, (components,)), "gamma": (data.n_centers,)}
    if absent := [name for name in shapes if name not in trace or trace[name]["type"] == "plate"]:
        present = listing(_sampled(trace), 20) or "none"
        raise InputError(f"The model has no site {listing(absent)}. Its sites are: {present}.")
    for name, shape in shapes.items():
        if (found := jnp.shape(trace[name]["value"])) != shape:
            raise InputError(f"The site {name!r} must have shape {shape} here, not {found}.")
    if "y" in trace and trace["y"]["type"] == "sample" and not trace["y"]["is_observed"]:
        raise InputError("The model's site 'y' must be observed: pass obs=data.y.")
    if not tracing.observed_sites(trace):
        raise InputError("The model observes nothing. Pass obs=data.y to the site 'y'.")
    if LAG in data.columns and "drift" not in trace:
        raise InputError("With period, the model must take its rows' levels from row_levels(gamma, data).")
    if scanned := [name for name, site in trace.items() if site.get("_control_flow_done")]:
        raise InputError(
            f"The site {listing(scanned)} lies within scan or cond, which the sampler cannot follow. Sample the steps "
            "in a plate, and add them up with jnp.cumsum."
        )
    return trace


def _sampled(trace: tracing.Trace) -> list[str]:
    return [name for name, site in trace.items() if site["type"] == "sample"]


def not_integrable(why: str) -> NeedsSampling:
    """For a model that may well be right, although a fit cannot integrate gamma out of it."""
    return NeedsSampling(f"{why} Or sample the model: lgmm.sample(formula, data, model=model).")


def integrable_trace(model: Model, data: ModelData, components: int) -> tracing.Trace:
    """What a fit needs besides."""
    trace = checked_trace(model, data, components)
    sampled = _sampled(trace)
    if absent := [name for name in ("beta", *MIXTURE_SITES, "gamma", "y") if name not in sampled]:
        raise not_integrable(
            f"The model has no sample site {listing(absent)}. Its sample sites are {listing(sampled, 20)}. A fit needs "
            "it to be sampled directly, without reparam or deterministic."
        )
    observed = [site["name"] for site in tracing.observed_sites(trace) if not _is_factor(site)]
    if second := [name for name in observed if name != "y"]:
        raise not_integrable(
            f"The model observes {listing(second)} as well as 'y'. Only 'y' is tested, simulated and counted in a "
            "fit's likelihood, so fit the other separately."
        )
    if is_weighted(trace["y"]):
        raise not_integrable(
            "The site 'y' is masked or scaled, but totals, ratios and the bootstrap count every row once. Remove the "
            "rows from the data instead; case weights are not supported."
        )
    mixture = unwrapped(trace["gamma"]["fn"])
    if not isinstance(mixture, dist.MixtureSameFamily) or mixture.shape() != ():
        raise not_integrable(
            "The site 'gamma' must be one MixtureSameFamily, the same for all centres, in their plate."
        )
    if (shape := trace["beta"]["fn"].shape()) != data.X.shape[1:]:
        raise not_integrable(f"The site 'beta' must have shape {data.X.shape[1:]} here, not {shape}.")
    if jnp.shape(tracing.log_prob(trace["y"])) != data.y.shape:
        raise not_integrable("The site 'y' must give one log-probability for each row: do not use to_event on it.")
    if UNIT in data.columns:
        _check_units(trace, data)
    return trace


def is_weighted(site: Site) -> bool:
    return site["scale"] is not None or isinstance(unwrapped(site["fn"]), dist.MaskedDistribution)


def by_component(model: Model, data: ModelData, components: int) -> tuple[str, ...]:
    """The sites whose length the model takes from its argument `components`."""

    def lengths(count: int) -> set[str]:
        trace = tracing.outline(model, data, count)
        sites = {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
        return {name for name, site in sites.items() if jnp.shape(site["value"]) == (count,)}

    try:
        return tuple(sorted(lengths(components) & lengths(1)))
    except Exception:  # a model that is written for one number of components may fail in any way with another
        return MIXTURE_SITES


def _check_units(trace: tracing.Trace, data: ModelData) -> None:
    if "unit_sd" not in trace or "unit_effect" not in trace or not is_effect(trace["unit_effect"]):
        raise InputError(
            "The formula has units, so the model needs the sites 'unit_sd' and 'unit_effect', the second within "
            "numpyro.plate('unit', data.n_units). See models/robust_units.py."
        )
    law = trace["unit_effect"]["fn"]
    if law.shape() != (data.n_units,) or unwrapped(law).shape() != () or base_support(law) is not constraints.real:
        raise InputError("The site 'unit_effect' must have one law on the whole real line, the same for all units.")


def free_shapes(model: Model, data: ModelData, components: int) -> dict[str, tuple[int, ...]]:
    def read(data: ModelData) -> dict[str, tuple[int, ...]]:
        sites = tracing.parameter_sites(integrable_trace(model, data, components))
        return {name: tracing.free_shape(site) for name, site in sites.items()}

    return abstractly(read, data)


def examine(model: Model, data: ModelData) -> Structure:
    """What depends on what, read off the traced program without running it. `probes.py` finds out the rest."""
    shapes = free_shapes(model, data, 1)
    found = _dependence(model, data, {name: np.zeros(shape) for name, shape in shapes.items()})
    rows = found["rows"]
    inputs = {"_y", "_X", "_center", "_offset", "_trials", *(f"_column {name}" for name in data.columns)}
    if shared := [name for name in MIXTURE_SITES if name in rows]:
        raise not_integrable(f"The site 'y' depends on {listing(shared)} directly. It may do so only through gamma.")
    if UNIT in data.columns and "unit_effect" in found["prior"] | found["mixing"]:
        raise not_integrable("A site other than 'y' depends on unit_effect. Put the whole likelihood in the site 'y'.")
    if "gamma" in found["prior"]:
        raise not_integrable(
            "A factor or site other than 'y' depends on gamma. Put the whole likelihood in the site 'y'."
        )
    if found["factors"] & inputs - {"_X", "_center"}:
        raise not_integrable("A factor depends on the rows' values. Put the whole likelihood in the site 'y'.")
    if sized := [name for name, shape in free_shapes(model, fewer_rows(data), 1).items() if shape != shapes[name]]:
        raise not_integrable(f"{listing(sized)} has one value for each row or centre. Only gamma is integrated out.")

    laws = {site: tuple(name for name in shapes if name in used) for site, used in found["laws"].items()}
    if UNIT in data.columns and "unit_effect" not in rows:
        raise InputError("The site 'y' does not depend on unit_effect. Add unit_effect[data.unit] to gamma.")
    if any(used & {*inputs, "gamma", "beta", *MIXTURE_SITES} or not laws[site] for site, used in found["laws"].items()):
        raise InputError("The law of 'unit_effect' must depend on unit_sd, and not on the data, gamma or its mixture.")
    direct = ("beta", *(name for name in shapes if name in rows and name != "beta"))
    if LAG in data.columns:
        direct = tuple(name for name in direct if name != "persistence")
        laws["levels"] = ("persistence",)
    layers = tuple(name for name in shapes if name not in direct and any(name in used for used in laws.values()))

    def has_gaussian_units(data: ModelData) -> bool:
        law = tracing.run(model, data, 1)["unit_effect"]["fn"]
        return type(unwrapped(law)) is dist.Normal

    def read(data: ModelData) -> tuple[bool, bool]:
        trace = tracing.run(model, data, 1)
        component = unwrapped(unwrapped(trace["gamma"]["fn"]).component_distribution)
        return type(component) is dist.Normal, base_support(trace["means"]["fn"]) is constraints.ordered_vector

    return Structure(
        (*direct, *layers),
        tuple(name for name in shapes if name in found["mixing"] or name in MIXTURE_SITES),
        tuple(name for name, used in found["derived"].items() if not used & {*inputs, "gamma", *laws}),
        *abstractly(read, data),
        priors_use_data=bool((found["prior"] | found["mixing"]) & inputs),
        # NumPyro's censored distributions read the censoring in log_prob, and ignore it when sampled.
        generative="_y" not in rows and rows & inputs <= found["sample"],
        layer_sites=layers,
        law_sites=tuple(laws.items()),
        gaussian_units=UNIT not in data.columns or abstractly(has_gaussian_units, data),
    )


def _dependence(model: Model, data: ModelData, free: tracing.Sites) -> dict[str, Any]:
    """The parameters and the parts of the data that reach each part of the model."""

    def parts(gamma: jax.Array, _any_outcome: jax.Array, **given: Any) -> dict[str, object]:
        columns = {name: given[f"_column {name}"] for name in data.columns}
        rows = data.replace(columns=columns, **{name: given[f"_{name}"] for name in _FIELDS})
        trace = tracing.run(model, rows, 1, given, {"gamma": gamma})
        try:
            sample = tracing.sample(trace["y"]["fn"], jax.random.key(0))
        except (NotImplementedError, TypeError):  # which has its own message, when a sample is needed
            sample = tracing.log_prob(trace["y"])
        return {
            "rows": tracing.log_prob({**trace["y"], "value": _any_outcome}),
            "sample": sample,
            "mixing": tracing.log_prob(trace["gamma"]),
            "laws": {name: tracing.log_prob(s) for name, s in trace.items() if is_effect(s) and name != "gamma"},
            "prior": tracing.log_prior(trace),
            "factors": sum((jnp.sum(tracing.log_prob(s)) for s in trace.values() if _is_factor(s)), jnp.zeros(())),
            "derived": {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"},
        }

    inputs = {f"_{name}": getattr(data, name) for name in _FIELDS}
    inputs |= {f"_column {name}": column for name, column in data.columns.items()}
    inputs |= {"unit_effect": np.zeros(data.n_units)} if UNIT in data.columns else {}
    with jax.enable_x64(True):
        return eval_provenance(parts, gamma=np.zeros(data.n_centers), _any_outcome=data.y, **inputs, **free)


def _is_factor(site: Site) -> bool:
    return site["type"] == "sample" and isinstance(unwrapped(site["fn"]), dist.Unit)


def fewer_rows(data: ModelData) -> ModelData:
    """The first half of the rows, with their centres numbered differently."""
    part = jax.tree.map(lambda column: column[: len(data.y) // 2 + 1], data)
    units, periods = data.layer_sizes
    return part.replace(center=part.center + 1, n_centers=data.n_centers + 1, layer_sizes=(units + 1, periods))
