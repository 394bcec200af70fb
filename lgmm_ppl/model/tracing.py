"""Running a model under handlers, and reading densities off its trace."""

import threading
import zlib
from collections.abc import Collection, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to

from lgmm_ppl.errors import InputError
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import is_effect, unwrapped
from lgmm_ppl.model.sites import Site
from lgmm_ppl.support.compilation import Array, abstractly

Trace = Mapping[str, Site]
Sites = Mapping[str, Array]  # values by site name

# NumPyro keeps its handlers on one global stack, so two threads must never trace at once.
TRACING = threading.RLock()
_IS_CONSTANT = "is_constant"  # marks a site that the model itself gives a value, as handlers.substitute does
_STREAMS = {"unit_effect": 0, "drift": 1}  # of random numbers
CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits)


def run(
    model: Model,
    data: ModelData,
    components: int,
    free: Sites | None = None,
    fixed: Sites | None = None,
    key: jax.Array | None = None,
    redrawn: Collection[str] = (),
) -> Trace:
    """Trace with `fixed` sites at the values given, and `free` sites at the given unconstrained values (else 0).

    With a `key`, the effects that are not fixed are drawn from their laws, and so are the sites `redrawn`.
    """

    def value(site: Site) -> Array | None:
        name = site["name"]
        if site["type"] != "sample":
            return None
        if site["value"] is not None:
            site["infer"] = {**site["infer"], _IS_CONSTANT: name not in ("beta", *MIXTURE_SITES)}
            return None
        if fixed and name in fixed:
            return fixed[name]
        if key is not None and (is_effect(site) or name in redrawn):
            return site["fn"].sample(jax.random.fold_in(key, _STREAMS.get(name, zlib.crc32(name.encode()))))
        if site["fn"].support.is_discrete:
            raise InputError(
                f"The model's site {name!r} is discrete and unobserved. Pass obs=data.y if it is the outcome; "
                "otherwise sum it out, as MixtureSameFamily does for the component label."
            )
        transform = biject_to(site["fn"].support)
        return transform(free[name] if free and name in free else jnp.zeros(free_shape(site)))

    with TRACING, numpyro.validation_enabled(False), handlers.block():
        return handlers.trace(handlers.substitute(model, substitute_fn=value)).get_trace(data, components)


def free_shape(site: Site) -> tuple[int, ...]:
    return tuple(biject_to(site["fn"].support).inverse_shape(site["fn"].shape()))


def unconstrained(trace: Trace, names: Iterable[str]) -> dict[str, jax.Array]:
    """The values of these sites, each taken from its support to the whole line."""
    return {name: biject_to(trace[name]["fn"].support).inv(trace[name]["value"]) for name in names}


def parameter_sites(trace: Trace) -> dict[str, Site]:
    latent = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    return {name: site for name, site in latent.items() if not (is_effect(site) or site["infer"].get(_IS_CONSTANT))}


def outline(model: Model, data: ModelData, components: int) -> Trace:
    """A trace that holds shapes and distributions, but no numbers. Nothing is computed or compiled."""
    return abstractly(lambda rows: run(model, rows, components), data)


def parameter_shapes(model: Model, data: ModelData, components: int) -> dict[str, tuple[int, ...]]:
    """Of their values, and not of their unconstrained coordinates."""
    return {name: site["fn"].shape() for name, site in parameter_sites(outline(model, data, components)).items()}


def observed_sites(trace: Trace) -> list[Site]:
    return [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]


def log_prob(site: Site) -> jax.Array:
    value = site["value"]
    if isinstance(unwrapped(site["fn"]), CATEGORICAL):  # it indexes by its value, and outcomes are held as floats
        value = jnp.asarray(value).astype(int)
    return site["fn"].log_prob(value) * (1 if site["scale"] is None else site["scale"])


def sample(outcome: dist.Distribution, key: jax.Array) -> jax.Array:
    base = unwrapped(outcome)
    if "total_count" in vars(base):  # a column of totals is held as floats, which NumPyro cannot sample with
        base.total_count = jnp.asarray(base.total_count).astype(int)
    return outcome.sample(key)


def log_prior(trace: Trace) -> jax.Array:
    """Priors and penalty, on the scale on which they were stated: no Jacobian."""
    sites = (site for name, site in trace.items() if site["type"] == "sample" and name != "y" and not is_effect(site))
    total = sum(jnp.sum(log_prob(site)) for site in sites)
    inside = [jnp.all(trace[name]["fn"].support(trace[name]["value"])) for name in MIXTURE_SITES[1:]]
    return jnp.where(inside[0] & inside[1], total, -jnp.inf)


def log_jacobian(trace: Trace, free: Sites) -> jax.Array:
    """Of the map from the parameters' unconstrained values."""
    sites = ((site, free[name]) for name, site in parameter_sites(trace).items() if free[name].size)
    volumes = (biject_to(site["fn"].support).log_abs_det_jacobian(own, site["value"]) for site, own in sites)
    return sum(map(jnp.sum, volumes), jnp.zeros(()))


def component_logs(trace: Trace, nodes: Array) -> jax.Array:
    """log(weight * density) of each component at the nodes: (components, nodes)."""
    return unwrapped(trace["gamma"]["fn"]).component_log_probs(nodes).T
