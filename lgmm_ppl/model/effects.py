"""Further random effects, as in lme4: crossed factors, slopes and deeper levels. They are part of the model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from lgmm_ppl.model.data import SLOPE, Grouping, ModelData
from lgmm_ppl.support.compilation import Array


def further_effects(gamma: jax.Array, mixture: dist.Distribution, data: ModelData) -> Array | float:
    """Their sum in each row. It is 0 except in `lgmm.sample`."""
    total: Array | float = 0.0
    for grouping in data.groupings:
        codes, _ = data.factor_codes(grouping.name)
        known = [(gamma - mixture.mean) / jnp.sqrt(mixture.variance)] if grouping.is_center else []
        for term, effect in _effects(grouping, known).items():
            total += effect[codes] * (1 if term == "1" else data[SLOPE + term])
    return total


def _effects(grouping: Grouping, residuals: list[jax.Array]) -> dict[str, jax.Array]:
    """Each term's effects are a regression on the standardized residuals of the terms before it."""
    name, terms, effects = grouping.name, grouping.terms, {}
    rows = [[1.0]] * len(residuals)  # of the Cholesky factor of the correlations
    for j in range(len(residuals), len(terms)):
        sd = numpyro.sample(f"sd({terms[j]} | {name})", dist.HalfNormal(grouping.scales[j]))
        rows.append(_cholesky_row(grouping, rows) if grouping.is_correlated else [0.0] * j + [1.0])
        *slopes, rest = rows[-1]
        mean = sd * sum(slope * residual for slope, residual in zip(slopes, residuals, strict=True))
        with numpyro.plate(f"levels of {name}", grouping.size):
            effects[terms[j]] = numpyro.sample(f"effect({terms[j]} | {name})", dist.Normal(mean, sd * rest))
        residuals = [*residuals, (effects[terms[j]] - mean) / (sd * rest)]
    return effects


def _cholesky_row(grouping: Grouping, rows: list[list[Any]]) -> list[Any]:
    """From partial correlations, with the priors that make every correlation matrix equally likely (LKJ's)."""
    term, row = grouping.terms[len(rows)], list[Any]()
    rest: Any = 1.0  # the length of the row that is still to share out
    for j, (other, earlier) in enumerate(zip(grouping.terms, rows, strict=False)):
        pair = f"({term if other == '1' else f'{other}, {term}'} | {grouping.name})"
        shape = (len(grouping.terms) - j) / 2
        signed = dist.transforms.AffineTransform(-1.0, 2.0, dist.constraints.unit_interval)
        prior = dist.Uniform(-1.0, 1.0) if shape == 1 else dist.TransformedDistribution(dist.Beta(shape, shape), signed)
        partial = numpyro.sample(f"partial_cor{pair}" if j else f"cor{pair}", prior)
        row, rest = [*row, partial * rest], rest * jnp.sqrt(1 - partial**2)
        if j:
            numpyro.deterministic(f"cor{pair}", sum(a * b for a, b in zip(row, earlier, strict=True)))
    return [*row, rest]
