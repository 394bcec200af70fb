"""Further random effects, as in lme4: crossed factors, slopes and deeper levels. They are part of the model."""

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
        known = []
        if grouping.is_center:  # its first term is the intercept, which is gamma
            known.append((gamma - mixture.mean) / jnp.sqrt(mixture.variance))
        for term, effect in _effects(grouping, known).items():
            covariate = 1 if term == "1" else data[SLOPE + term]
            total += effect[codes] * covariate
    return total


def _effects(grouping: Grouping, residuals: list[jax.Array]) -> dict[str, jax.Array]:
    """Each term's effects are a regression on the standardized residuals of the terms before it.

    With L for the Cholesky factor of the terms' correlations:
    effect_j ~ Normal(sd_j sum_{k < j} L_jk residual_k, (sd_j L_jj)^2)
    residual_j = (effect_j - its mean) / (sd_j L_jj)

    `residuals` are those of any first terms whose effects are declared elsewhere.
    """
    name = grouping.name
    effects = {}
    rows: list[list[Array | float]] = [[1.0]] * len(residuals)  # of L
    for j in range(len(residuals), len(grouping.terms)):
        term = grouping.terms[j]
        sd = numpyro.sample(f"sd({term} | {name})", dist.HalfNormal(grouping.scales[j]))
        if grouping.is_correlated:
            rows.append(_cholesky_row(grouping, rows))
        else:
            zeros = [0.0] * j
            rows.append([*zeros, 1.0])
        *slopes, diagonal = rows[-1]
        mean = sd * sum(slope * residual for slope, residual in zip(slopes, residuals, strict=True))
        with numpyro.plate(f"levels of {name}", grouping.size):
            effects[term] = numpyro.sample(f"effect({term} | {name})", dist.Normal(mean, sd * diagonal))
        residuals = [*residuals, (effects[term] - mean) / (sd * diagonal)]
    return effects


def _cholesky_row(grouping: Grouping, rows: list[list[Array | float]]) -> list[Array | float]:
    """The next row of L, from its term's partial correlations c_k with the earlier terms.

    L_jk = c_k prod_{m < k} sqrt(1 - c_m^2), and L_jj = prod_{m < j} sqrt(1 - c_m^2)
    """
    term = grouping.terms[len(rows)]
    row: list[Array | float] = []
    rest: Array | float = 1.0  # the length of the row that is still to share out
    for k, (other, earlier) in enumerate(zip(grouping.terms, rows, strict=False)):
        both = term if other == "1" else f"{other}, {term}"
        pair = f"({both} | {grouping.name})"
        site = f"cor{pair}" if k == 0 else f"partial_cor{pair}"  # the first has nothing to partial out
        partial = numpyro.sample(site, _partial_correlation_prior(len(grouping.terms), k))
        row.append(partial * rest)
        rest = rest * jnp.sqrt(1 - partial**2)
        if k > 0:
            numpyro.deterministic(f"cor{pair}", sum(a * b for a, b in zip(row, earlier, strict=True)))
    return [*row, rest]


def _partial_correlation_prior(terms: int, given: int) -> dist.Distribution:
    """The prior that makes every correlation matrix equally likely (LKJ's), with `given` terms partialled out.

    (c + 1) / 2 ~ Beta(shape, shape), where shape = (terms - given) / 2
    """
    shape = (terms - given) / 2
    if shape == 1:
        return dist.Uniform(-1.0, 1.0)
    signed = dist.transforms.AffineTransform(-1.0, 2.0, dist.constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(shape, shape), signed)
