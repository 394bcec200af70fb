"""The priors that a user states, and replacing a model's priors from outside it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from numpyro.handlers import Messenger

from lgmm_ppl.errors import InputError
from lgmm_ppl.model.data import Model, ModelData
from lgmm_ppl.model.sites import Recorded, Site

# A distribution, or a function from the number of components to one
Prior: TypeAlias = dist.Distribution | Callable[[int], dist.Distribution]
_PLAIN_SUPPORTS = (constraints.real, constraints.positive, constraints.simplex)


def flat(support: constraints.Constraint, *shape: int) -> dist.Distribution:
    """No prior: the fit is then by penalized likelihood."""
    return dist.ImproperUniform(support, (), shape)


def is_effect(site: Site) -> bool:
    """Whether the site is integrated out: gamma, a unit's effect, a period's drift or a further effect."""
    if site["name"].startswith("effect("):
        return True
    plate = {"unit_effect": "unit", "drift": "period"}.get(site["name"])
    return site["name"] == "gamma" or any(frame.name == plate for frame in site.get("cond_indep_stack", ()))


class ReplacePriors(Messenger):
    """Give each latent site the distribution that `choose(site, components)` returns, if it returns one."""

    def __init__(self, model: Model, choose: Callable[[Site, int], dist.Distribution | None]) -> None:
        super().__init__(model)
        self.choose = choose

    def __call__(self, data: ModelData, components: int) -> object:
        self.components = components
        return super().__call__(data, components)

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and not site["is_observed"] and not is_effect(site):
            prior = site["fn"]
            if isinstance(prior, ByEntry):  # its entries keep their own priors
                site["fn"] = ByEntry(self.choose({**site, "fn": prior.rest}, self.components) or prior.rest, prior.own)
            else:
                site["fn"] = self.choose(site, self.components) or prior


class OnSupport(dist.Distribution):
    """A density cut down to a smaller support, up to a constant, as a prior on a constrained parameter is in Stan."""

    def __init__(self, whole: dist.Distribution, support: constraints.Constraint) -> None:
        self.whole = whole
        self._support = support
        super().__init__(event_shape=whole.shape())

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.sum(
            self.whole.log_prob(value).reshape(*jnp.shape(value)[: jnp.ndim(value) - self.event_dim], -1), -1
        )

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """By rejection."""

        def again(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            own, following = jax.random.split(state[0])
            is_inside = self.support(state[1])
            is_inside = is_inside.reshape(is_inside.shape + (1,) * (state[1].ndim - is_inside.ndim))
            return following, jnp.where(is_inside, state[1], self.whole.sample(own, sample_shape))

        first, key = jax.random.split(key)
        start = key, self.whole.sample(first, sample_shape)
        return jax.lax.while_loop(lambda state: ~jnp.all(self.support(state[1])), again, start)[1]


class ByEntry(dist.Distribution):
    """A prior for a vector, some of whose entries have their own."""

    support = constraints.real_vector

    def __init__(self, rest: dist.Distribution, own: Mapping[int, dist.Distribution]) -> None:
        if base_support(rest) is not constraints.real or not (is_improper(rest) or unwrapped(rest).event_dim == 0):
            raise InputError("A prior on one entry of a site needs a site whose entries are independent and unbounded.")
        self.rest = rest
        self.own = own
        super().__init__(event_shape=rest.shape())

    def log_prob(self, value: jax.Array) -> jax.Array:
        logs = jnp.zeros_like(value) + (0 if is_improper(self.rest) else unwrapped(self.rest).log_prob(value))
        for entry, prior in self.own.items():
            logs = logs.at[..., entry].set(prior.log_prob(value[..., entry]))
        return logs.sum(axis=-1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, *keys = jax.random.split(key, 1 + len(self.own))
        found = self.rest.sample(first, sample_shape)
        for own, (entry, prior) in zip(keys, self.own.items(), strict=True):
            found = found.at[..., entry].set(prior.sample(own, sample_shape))
        return found


class NamedPrior(NamedTuple):
    """A prior on one parameter, on the user's scale."""

    site: str
    entry: int | None  # None for every component
    prior: dist.Distribution
    scale: float = 1.0  # the site is the parameter times this, plus beta @ centering
    centering: tuple[float, ...] = ()


def with_named_priors(model: Model, named: Sequence[NamedPrior]) -> Model:
    def wrapped(data: ModelData, components: int) -> None:
        def choose(site: Site, _: int) -> dist.Distribution | None:
            own = {}
            for each in (each for each in named if each.site == site["name"]):
                if any(each.centering) and "beta" not in earlier:
                    raise InputError("A prior on 'mean[1]' needs a model that declares beta before the means.")
                # Not a matrix product, since a trace that needs only the rows may give beta as one number.
                shift = jnp.sum(earlier["beta"]["value"] * np.array(each.centering)) if any(each.centering) else 0.0
                own[each.entry] = dist.TransformedDistribution(each.prior, AffineTransform(shift, each.scale))
            if None in own:
                return own[None].expand(site["fn"].shape())
            return ByEntry(site["fn"], own) if own else None  # type: ignore[arg-type]

        with Recorded() as earlier:
            ReplacePriors(model, choose)(data, components)

    return wrapped if named else model


def with_priors(model: Model, priors: Mapping[str, Prior]) -> Model:
    def choose(site: Site, components: int) -> dist.Distribution | None:
        name = site["name"]
        prior = site["fn"]
        if name in priors:
            stated = priors[name]
            stated = stated if isinstance(stated, dist.Distribution) else stated(components)
            prior = _shaped(stated, site, components) or prior
        if name == "means" and base_support(prior) is constraints.ordered_vector and is_improper(prior):
            return flat(constraints.real, *prior.shape())  # an order only labels the components, and results are sorted
        return _cut_to(prior, constraints.positive if name == "sds" else base_support(site["fn"]))

    return ReplacePriors(model, choose)


def _cut_to(prior: dist.Distribution, support: constraints.Constraint) -> dist.Distribution:
    """A prior that is wider than its site's range, as a normal one on an sd or a correlation is."""
    own = base_support(prior)
    is_interval = isinstance(support, constraints.interval)
    if own is constraints.positive and is_interval:
        return OnSupport(prior, constraints.interval(max(support.lower_bound, 0), support.upper_bound))
    if own is constraints.real and (is_interval or support is constraints.positive):
        return flat(support, *prior.shape()) if is_improper(prior) else OnSupport(prior, support)
    return prior


def _shaped(prior: dist.Distribution, site: Site, components: int) -> dist.Distribution | None:
    name = site["name"]
    shape = site["fn"].shape()
    if name == "weights" and prior.support is not constraints.simplex:
        raise InputError("The prior on 'weights' must be on the simplex, such as a Dirichlet.")
    if prior.shape() == shape:
        return prior
    if prior.shape() == ():
        return prior.expand(shape)
    if components == 1 and is_for_a_mixture(prior, name, shape):
        return None  # the one-component pilot fit goes without it
    raise InputError(
        f"The prior on {name!r} has shape {prior.shape()}, "
        f"but with {components} components the site has shape {shape}. "
        "Give a scalar prior, or a function from the number of components to a distribution."
    )


def is_for_a_mixture(prior: Prior, name: str, shape: tuple[int, ...]) -> bool:
    """Whether it has an entry for each of several components, where the site has that shape with one component."""
    is_longer = isinstance(prior, dist.Distribution) and len(prior.shape()) == 1 and prior.shape()[0] > 1
    return is_longer and shape == (1,) and name != "beta"


def is_plain(prior: Prior) -> bool:
    """Whether compiled code can take the prior's numbers as arguments: nothing else about it may depend on them."""
    is_numpyros = type(prior).__module__ == dist.Normal.__module__
    return is_numpyros and any(getattr(type(prior), "support", None) is support for support in _PLAIN_SUPPORTS)


def as_arguments(priors: Mapping[str, dist.Distribution], components: int) -> dict[str, dist.Distribution]:
    """Plain priors with their numbers as float arrays. A symmetric Dirichlet serves any number of components."""
    found = {name: jax.tree.map(lambda number: np.asarray(number, float), prior) for name, prior in priors.items()}
    if isinstance(weights := found.get("weights"), dist.Dirichlet) and np.ptp(weights.concentration) == 0:
        found["weights"] = dist.Dirichlet(np.full(components, weights.concentration.flat[0]), validate_args=False)
    return found


@dataclass(frozen=True)
class Priors:
    """Those that the user stated. They are hashable, so that equal requests share compiled code."""

    stated: tuple[tuple[str, Prior], ...] = ()  # under the names that the user gave: sites, or parameters
    by_site: tuple[tuple[str, Prior], ...] = ()  # these two are filled in once the model's sites are known
    named: tuple[NamedPrior, ...] = ()

    @classmethod
    def of(cls, priors: Mapping[str, Prior] | None) -> "Priors":
        priors = {} if priors is None else priors
        if not isinstance(priors, Mapping) or not all(map(callable, priors.values())):
            example = "{'beta': dist.Normal(0, 1)}"
            raise InputError(f"priors must map sites or terms to NumPyro distributions, as in {example}.")
        return cls(stated=tuple(sorted(priors.items())))

    def apply(self, model: Model) -> Model:
        return with_named_priors(with_priors(model, dict(self.by_site)), self.named)

    def describe(self) -> dict[str, str]:
        return {name: in_words(prior) for name, prior in self.stated}

    @property
    def plain(self) -> dict[str, dist.Distribution]:
        """Those whose numbers compiled code takes as arguments."""
        return {site: prior for site, prior in self.by_site if is_plain(prior)}

    def without_numbers(self, is_builtin: bool) -> "Priors":
        """With each plain prior reduced to its support. Priors that differ only in their numbers then share code."""
        kept = {site: prior for site, prior in self.by_site if not is_plain(prior)}
        for site, prior in self.plain.items():
            narrows_builtin = site in ("beta", "means") and prior.support is constraints.positive
            if narrows_builtin or not is_builtin:
                kept.update((site, same) for same in _FLAT if base_support(same) is prior.support)
        return dataclasses.replace(self, by_site=tuple(sorted(kept.items())), stated=())


_FLAT = (flat(constraints.real), flat(constraints.positive))


def in_words(prior: Prior) -> str:
    """With its numbers to four digits, and those of any distribution within it."""
    if not isinstance(prior, dist.Distribution):
        return "a function of the number of components"
    prior = unwrapped(prior)
    if isinstance(prior, ByEntry):
        return in_words(prior.rest)
    if isinstance(prior, OnSupport):
        return f"{in_words(prior.whole)}, cut to {prior.support}"
    if type(prior) is dist.TransformedDistribution:
        transforms = " and ".join(type(each).__name__ for each in prior.transforms)
        return f"{in_words(prior.base_dist)}, through {transforms}"
    parts = [f"{name}={_in_digits(vars(prior)[name])}" for name in prior.arg_constraints if name in vars(prior)]
    # A lognormal is built on a normal, and shows the numbers of that as its own.
    if "base_dist" in vars(prior) and (not parts or not isinstance(prior, dist.TransformedDistribution)):
        parts.insert(0, in_words(prior.base_dist))
    return f"{type(prior).__name__}({', '.join(parts)})"


def _in_digits(values: np.ndarray) -> str:
    texts = [f"{value:.4g}" for value in np.ravel(values)]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


def base_support(distribution: dist.Distribution) -> constraints.Constraint:
    """The support of one element."""
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def unwrapped(distribution: dist.Distribution) -> dist.Distribution:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def is_improper(distribution: dist.Distribution) -> bool:
    base = unwrapped(distribution)
    return isinstance(base, dist.ImproperUniform) or (
        isinstance(base, dist.MaskedDistribution) and vars(base)["_mask"] is False
    )
