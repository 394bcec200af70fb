"""The table of units or periods within centres."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lgmm_ppl.data.design import Design
from lgmm_ppl.fitting.tables import TAILS
from lgmm_ppl.likelihood import chebyshev
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.layers.combining import Combination
from lgmm_ppl.likelihood.layers.likelihood import layers_of
from lgmm_ppl.model.data import ModelData, model_data, with_layers
from lgmm_ppl.model.layers import regressed

COLUMNS = ["size", "effect", "effect_sd", "lower", "upper"]
# For averaging over a narrow Gaussian law, and any other; choices
_FEW_NODES = 7
_NODES = 31
_MOST_SKEWNESS = 2.0  # past it, Cornish and Fisher's expansion would shorten the long side of an interval


class UnitLaw(NamedTuple):
    """A quadrature rule for the effect of a new unit. Without unit effects it is one node, at 0."""

    nodes: np.ndarray = np.zeros(1)
    masses: np.ndarray = np.ones(1)


def no_units() -> pd.DataFrame:
    return pd.DataFrame(np.zeros((0, 5)), pd.MultiIndex.from_arrays([[], []], names=["center", "unit"]), COLUMNS)


def layered_data(design: Design) -> ModelData:
    rows = design.rows
    return with_layers(model_data(rows), rows.unit if design.coding.has_unit_effect else None, rows.lag)


def latest_sizes(design: Design) -> np.ndarray:
    """Each centre's rows or, with periods, its rows in the latest."""
    rows = design.rows
    return rows.sizes if rows.lag is None else np.bincount(rows.center[rows.lag == 0], minlength=rows.n_centers)


def measured_from_latest(design: Design) -> Design:
    """With the periods' own columns at 0 in the latest period, so that the model's gamma is about that period."""
    rows = design.rows
    coding = design.coding
    if rows.lag is None:
        return design
    example = np.zeros((rows.lag.max() + 1, rows.X.shape[1]))
    example[rows.lag] = rows.X
    shift = np.where((example[rows.lag] == rows.X).all(axis=0), example[0], 0)
    coding = dataclasses.replace(coding, column_means=coding.column_means + shift * coding.column_sds)
    return dataclasses.replace(design, rows=dataclasses.replace(rows, X=rows.X - shift), coding=coding)


def unit_results(
    design: Design, at: Integral, center_terms_part: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, UnitLaw, np.ndarray]:
    """The table; each unit's predicted level less its centre's gamma; the law of a new unit's effect; and with periods,
    each one's lasting level on the model's scale."""
    if design.units is None:
        return no_units(), np.zeros(0), UnitLaw(), np.zeros(0)
    likelihood = layers_of(at.curves.likelihood).without_gradients()
    theta = at.curves.theta
    curves, span = likelihood.unit_curves(theta)
    weights = likelihood.on_own_nodes(at.curves.nodes, at.node_weights)
    population = np.exp(at.density.log_density + at.grid.log_weights)
    [typical] = at.grid.quantile(population[None] / population.sum(), 0.5)

    def summarized(part: Combination, centers: slice) -> np.ndarray:
        found = part.backward(weights[centers])
        if part.drift:
            then = regressed(np.asarray(typical), part.drift.persistence[0] ** part.lag, part.drift.origin)
            distances = chebyshev.nodes_of(part.breaks) - then[:, None]  # from the typical centre of each period
            moments = np.transpose([(found.smoothed * distances**power).sum(axis=1) for power in (1, 2, 3)])
        else:
            assert part.smoothing
            moments = part.smoothing.moments(found.smoothed)
        return np.column_stack([moments, found.units @ curves.nodes, found.smoothed @ chebyshev.nodes_of(part.breaks)])

    mean, second, third, level, lasting = np.concatenate(likelihood.by_blocks(curves, span, summarized)).T
    sd, reaches = _spread(mean, second, third)
    noise, drift = likelihood.laws(theta)
    effect = mean + (center_terms_part - center_terms_part.mean())[likelihood.owner] if drift else mean
    lower, upper = effect + reaches
    columns = dict(zip(COLUMNS, (np.bincount(likelihood.units.data.center), effect, sd, lower, upper), strict=True))
    law = (
        UnitLaw(*noise.rule(_FEW_NODES if noise.is_gaussian and noise.scale < 0.6 else _NODES)) if noise else UnitLaw()
    )
    return pd.DataFrame(columns, design.units), level - at.gamma[likelihood.owner], law, lasting


def level_intervals(at: Integral) -> np.ndarray:
    """Of each unit's own level, which is gamma plus its effect, on the model's scale: (2, units)."""
    likelihood = layers_of(at.curves.likelihood).without_gradients()
    middle = at.gamma.mean()
    curves, span = likelihood.unit_curves(at.curves.theta)
    weights = likelihood.on_own_nodes(at.curves.nodes, at.node_weights)
    powers = np.vander(curves.nodes - middle, 4, True)
    blocks = likelihood.by_blocks(curves, span, lambda part, centers: part.backward(weights[centers]).units @ powers)
    _, mean, second, third = np.concatenate(blocks).T
    return middle + mean + _spread(mean, second, third)[1]


def _spread(mean: np.ndarray, second: np.ndarray, third: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From raw moments: the sd, and the ends of the 95% interval less the mean (Cornish and Fisher)."""
    sd = np.sqrt(np.maximum(second - mean**2, 0))
    skewness = np.clip((third - 3 * mean * sd**2 - mean**3) / (sd**3 + 1e-100), -_MOST_SKEWNESS, _MOST_SKEWNESS)
    return sd, np.array([sd * (z + skewness * (z**2 - 1) / 6) for z in ndtri(TAILS)])
