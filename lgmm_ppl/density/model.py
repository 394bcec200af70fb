"""The built-in model, and the data that every model is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgmm_ppl.density.families import Family, Link

MIXTURE_SITES = ("weights", "means", "sds")


class ColumnNeeded(AttributeError):
    """The model asked for a column that it has not been given yet."""

    def __init__(self, column: str) -> None:
        super().__init__(f"data has no column {column!r}")
        self.column = column


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelData:
    """A model's first argument. Further columns are ``data.name`` or ``data["name"]``."""

    X: Any  # (rows, terms), centred and scaled
    y: Any  # (rows,), as are the rest
    center: Any
    offset: Any
    trials: Any
    columns: Mapping[str, Any]
    n_centers: int = field(metadata={"static": True})

    def __getitem__(self, name: str) -> Any:
        if name not in self.columns:
            raise ColumnNeeded(name)
        return self.columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "columns":
            raise AttributeError(name)
        return self[name]


Model = Callable[[ModelData, int], Any]


def glmm(family: Family, link: Link, component_df: float | None = None) -> Model:
    """The paper's model for one family and link, with flat priors."""
    inverse_link = family.inverse_link(link)

    def model(data: ModelData, components: int) -> None:
        beta = numpyro.sample("beta", _flat(constraints.real, data.X.shape[1]))
        weights = numpyro.sample("weights", _flat(constraints.simplex, components))  # pi
        means = numpyro.sample("means", _flat(constraints.real, components))  # mu
        sds = numpyro.sample("sds", _flat(constraints.positive, components))  # sigma
        dispersion = numpyro.sample("dispersion", _flat(constraints.positive)) if family.dispersion else None

        component = dist.Normal(means, sds) if component_df is None else dist.StudentT(component_df, means, sds)
        with numpyro.plate("center", data.n_centers):
            gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), component))

        eta = data.X @ beta + data.offset + gamma[data.center]
        with numpyro.plate("row", data.X.shape[0]):
            numpyro.sample("y", family.distribution(inverse_link(eta), dispersion, data.trials), obs=data.y)

    return model


def _flat(support: constraints.Constraint, *shape: int) -> dist.Distribution:
    return dist.ImproperUniform(support, (), shape)
