"""What tracing reveals about a model, and the reasons for refusing one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.ops.provenance import eval_provenance

from lgmm_ppl.errors import InputError, listing
from lgmm_ppl.model import tracing
from lgmm_ppl.model.data import LAG, UNIT, ColumnNeeded, Model, ModelData, with_layers
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import Site, base_support, is_effect, unwrapped
from lgmm_ppl.support.compilation import abstractly

Kind = Literal["binary", "count", "positive", "real", "any"]
EXAMPLE_ROWS, EXAMPLE_CENTERS = 24, 6
_FIELDS = ("X", "y", "center", "offset", "trials")


@dataclass(frozen=True)
class Structure:
    row_sites: tuple[str, ...]  # the parameters that the rows depend on, beta first
    mixture_sites: tuple[str, ...]  # those that gamma's distribution depends on
    derived_sites: tuple[str, ...]  # the deterministic sites that depend on the parameters alone
    gaussian_components: bool
    ordered_means: bool
    priors_use_data: bool
    generative: bool  # the distribution of y can be sampled as its likelihood reads it
    reads: frozenset[str]  # which of data.offset and data.trials the rows depend on
    layer_sites: tuple[str, ...] = ()  # the last of `row_sites`, which reach the rows only through units or periods
    law_sites: tuple[tuple[str, tuple[str, ...]], ...] = ()  # for `unit_effect` and `drift`: what their laws depend on
    gaussian_units: bool = True
    linear: bool = False  # beta enters only as X @ beta
    additive: bool = False  # and gamma is added to that, so it can absorb the columns' means
    rescaled: bool = False  # the rows see X @ b + gamma, where b is not beta but a function of it, such as tau * beta
    scaled_sites: tuple[tuple[str, str], ...] = ()  # each site of further random effects, and that of their scale


def example_data(terms: int, columns: Sequence[str]) -> ModelData:
    """Stand-in rows, for traces that read only shapes and dependence, or only the sites above gamma."""
    ones, center = np.ones(EXAMPLE_ROWS), np.arange(EXAMPLE_ROWS, dtype=np.int32) % EXAMPLE_CENTERS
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


def _outcome_kind(trace: tracing.Trace) -> Kind:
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
            f"{str(error).splitlines()[0] if str(error) else ''} (Models run under jax.jit: use jax.numpy, not numpy. "
            "Columns are floats: index with data.name.astype(int), counting from 0.)"
        ) from error
    sampled = [name for name, site in trace.items() if site["type"] == "sample"]
    if absent := [name for name in ("beta", *MIXTURE_SITES, "gamma", "y") if name not in sampled]:
        advice = (
            " Sample it directly, without reparam or deterministic." if any(name in trace for name in absent) else ""
        )
        raise InputError(
            f"The model has no sample site {listing(absent)}. Its sample sites are {listing(sampled, 20)}.{advice}"
        )
    if parameters := [name for name, site in trace.items() if site["type"] == "param"]:
        raise InputError(f"Declare {listing(parameters)} with numpyro.sample: numpyro.param sites are not estimated.")
    if not trace["y"]["is_observed"]:
        raise InputError("The model's site 'y' must be observed: pass obs=data.y.")
    if second := [
        name for name in sampled if name != "y" and trace[name]["is_observed"] and not _is_factor(trace[name])
    ]:
        raise InputError(
            f"The model observes {listing(second)} as well as 'y'. Only 'y' is tested, simulated and counted in the "
            "likelihood, so fit the other separately."
        )
    if trace["y"]["scale"] is not None or isinstance(unwrapped(trace["y"]["fn"]), dist.MaskedDistribution):
        raise InputError(
            "The site 'y' is masked or scaled, but totals, ratios and the bootstrap count every row once. Remove the "
            "rows from the data instead; case weights are not supported."
        )
    mixture = unwrapped(trace["gamma"]["fn"])
    if not isinstance(mixture, dist.MixtureSameFamily) or mixture.shape() != ():
        raise InputError("The site 'gamma' must be one MixtureSameFamily, the same for all centres, in their plate.")
    shapes = {"beta": data.X.shape[1:], "gamma": (data.n_centers,), **dict.fromkeys(MIXTURE_SITES, (components,))}
    for name, shape in shapes.items():
        if trace[name]["fn"].shape() != shape:
            raise InputError(f"The site {name!r} must have shape {shape} here, not {trace[name]['fn'].shape()}.")
    if jnp.shape(tracing.log_prob(trace["y"])) != data.y.shape:
        raise InputError("The site 'y' must give one log-probability for each row: do not use to_event on it.")
    if UNIT in data.columns:
        _check_units(trace, data)
    return trace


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
        sites = tracing.parameter_sites(checked_trace(model, data, components))
        return {name: tracing.free_shape(site) for name, site in sites.items()}

    return abstractly(read, data)


def examine(model: Model, data: ModelData) -> Structure:
    """What depends on what, read off the traced program without running it. `probes.py` finds out the rest."""
    shapes = free_shapes(model, data, 1)
    found = _dependence(model, data, {name: np.zeros(shape) for name, shape in shapes.items()})
    rows, inputs = (
        found["rows"],
        {"_y", "_X", "_center", "_offset", "_trials", *(f"_column {name}" for name in data.columns)},
    )
    if shared := [name for name in MIXTURE_SITES if name in rows]:
        raise InputError(f"The site 'y' depends on {listing(shared)} directly. It may do so only through gamma.")
    if "gamma" not in rows:
        raise InputError("The site 'y' does not depend on gamma. Add gamma[data.center] to the linear predictor.")
    if UNIT in data.columns and "unit_effect" in found["prior"] | found["mixing"]:
        raise InputError("A site other than 'y' depends on unit_effect. Put the whole likelihood in the site 'y'.")
    if "gamma" in found["prior"]:
        raise InputError("A factor or site other than 'y' depends on gamma. Put the whole likelihood in the site 'y'.")
    if found["factors"] & inputs - {"_X", "_center"}:
        raise InputError("A factor depends on the rows' values. Put the whole likelihood in the site 'y'.")
    if sized := [name for name, shape in free_shapes(model, fewer_rows(data), 1).items() if shape != shapes[name]]:
        raise InputError(f"{listing(sized)} has one value for each row or centre. Only gamma is integrated out.")

    laws = {site: tuple(name for name in shapes if name in used) for site, used in found["laws"].items()}
    if UNIT in data.columns and "unit_effect" not in rows:
        raise InputError("The site 'y' does not depend on unit_effect. Add unit_effect[data.unit] to gamma.")
    if any(used & {*inputs, "gamma", "beta", *MIXTURE_SITES} or not laws[site] for site, used in found["laws"].items()):
        raise InputError("The law of 'unit_effect' must depend on unit_sd, and not on the data, gamma or its mixture.")
    direct = ("beta", *(name for name in shapes if name in rows and name != "beta"))
    if LAG in data.columns:
        direct, laws["levels"] = tuple(name for name in direct if name != "persistence"), ("persistence",)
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
        reads=frozenset(name for name in ("offset", "trials") if f"_{name}" in rows),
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
