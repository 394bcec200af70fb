"""Between the model's scale and the user's.

The model sees each column less its mean m and over its sd s, and its components come in any order. So for the user:

    coefficient_j = beta_j / s_j
    mean_c = means_c - shift,  where shift = sum_j beta_j m_j / s_j
    gamma_i = the site gamma_i - shift + z_i' alpha,  where alpha holds the coefficients of the centre terms z

and the components are numbered by rising mean. Arrays may begin with any further axes, such as chains and draws.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from lgmm_ppl.model.glmm import MIXTURE_SITES

SEEN = "(coefficients)"  # the name of the coefficients that the rows see, if a model rescales beta
Values = TypeVar("Values", np.ndarray, jax.Array)


class Entry(NamedTuple):
    """Where a parameter lies among the sites."""

    site: str
    place: int  # in the flattened site. For a site by component, among the components by rising mean


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scale:
    """Of one fit. It can be an argument of compiled code."""

    column_sds: np.ndarray  # (terms,): the fixed terms, and then the centre terms
    centering: np.ndarray  # (terms,): m / s, or 0 if the model does not add gamma to X @ beta
    center_matrix: np.ndarray  # z: (centres, centre terms)
    terms: tuple[str, ...] = field(default=(), metadata={"static": True})
    by_component: tuple[str, ...] = field(default=MIXTURE_SITES, metadata={"static": True})

    def of_parameters_alone(self) -> "Scale":
        """Without what differs between data sets of one shape, so that they share compiled code."""
        return dataclasses.replace(self, center_matrix=np.zeros((0, 0)), terms=())

    def shift(self, sites: Mapping[str, Values]) -> Values | float:
        """The model's gamma less the user's, apart from the centre terms: (..., 1)."""
        if not len(self.centering):
            return 0.0
        return sites["beta"] @ self.centering[:, None]

    def alpha(self, sites: Mapping[str, np.ndarray]) -> np.ndarray:
        """The centre terms' coefficients: (..., centre terms)."""
        first = len(self.column_sds) - self.center_matrix.shape[1]
        return (sites["beta"] / self.column_sds)[..., first:]

    def center_part(self, sites: Mapping[str, np.ndarray]) -> np.ndarray:
        """z' alpha: (..., centres)."""
        if not self.center_matrix.size:
            return np.zeros(len(self.center_matrix))
        return self.alpha(sites) @ self.center_matrix.T

    def gamma_to_user(self, gamma: np.ndarray, sites: Mapping[str, np.ndarray]) -> np.ndarray:
        return gamma - (self.shift(sites) - self.center_part(sites))

    def gamma_to_model(self, gamma: np.ndarray, sites: Mapping[str, np.ndarray]) -> np.ndarray:
        return gamma + (self.shift(sites) - self.center_part(sites))

    @staticmethod
    def order(sites: Mapping[str, Values]) -> Values:
        """The components by rising mean: (..., components)."""
        return sites["means"].argsort(axis=-1)

    def sorted(self, sites: Mapping[str, Values], order: Values | None = None) -> dict[str, Values]:
        """With the components in that order, or else in their own by rising mean."""
        order = self.order(sites) if order is None else order
        arrays = sites["means"].__array_namespace__()
        found = dict(sites)
        for name in filter(sites.__contains__, self.by_component):
            found[name] = arrays.take_along_axis(sites[name], arrays.broadcast_to(order, sites[name].shape), axis=-1)
        return found

    def to_user(self, sites: Mapping[str, Values], order: Values | None = None) -> dict[str, Values]:
        """Given the order it is linear, so it also converts derivatives."""
        found = self.sorted(sites, order)
        found["means"] = found["means"] - self.shift(sites)
        if len(self.column_sds):
            found["beta"] = found.pop(SEEN, sites["beta"]) / self.column_sds
        return found

    def to_model(self, entry: Entry, value: float, sites: Mapping[str, np.ndarray]) -> float:
        """One parameter. A mean needs the model's beta, which is read from `sites`."""
        if entry.site == "beta":
            return value * self.column_sds[entry.place]
        if entry.site == "means":
            return value + np.asarray(self.shift(sites)).item()
        return value

    def names(self, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Entry]:
        """Every parameter, in the order of a fit's tables. `shapes` are those of the sites' values."""
        found = {term: Entry("beta", j) for j, term in enumerate(self.terms)}
        for site in in_table_order(shapes):
            if site == "beta" and self.terms:
                continue
            stem = site.removesuffix("s") if site in MIXTURE_SITES else site
            for place in range(math.prod(shapes[site])):
                found[f"{stem}[{place + 1}]" if shapes[site] else stem] = Entry(site, place)
        return found


def in_table_order(sites: Mapping[str, object]) -> list[str]:
    first = [name for name in ("beta", *MIXTURE_SITES) if name in sites]
    return first + sorted(set(sites) - {*first, SEEN})


def stacked(sites: Mapping[str, Values], lead: tuple[int, ...] = ()) -> Values:
    """The sites end to end, in the order of `Scale.names`: (*lead, parameters)."""
    arrays = sites["means"].__array_namespace__()
    count = math.prod(lead)
    return arrays.concat(
        [sites[name].reshape(*lead, sites[name].size // count) for name in in_table_order(sites)], axis=-1
    )
