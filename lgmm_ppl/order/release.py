"""The EM steps that follow a restricted fit, with its restrictions released."""

import dataclasses

import numpy as np

from lgmm_ppl.density import derivatives
from lgmm_ppl.density.gridded import on_grid
from lgmm_ppl.density.integral import Integral
from lgmm_ppl.density.mixing import Coordinates, Mixture
from lgmm_ppl.estimation.ascent import Profile
from lgmm_ppl.estimation.em import Tables, free_region, select
from lgmm_ppl.order.restriction import merge_mixture

# In log-likelihood: theta is left alone once moving it would gain less. The statistic is exact where it stops.
THETA_TOLERANCE = 2e-5


def free_em_step(point: Profile) -> Integral:
    """One step of plain EM on the true density."""
    integral = point.integral
    restricted, context, nodes = integral.coordinates, integral.context, integral.grid.nodes
    free, others = Coordinates.of(restricted.traced, restricted.components), restricted.layout.split(integral.position)
    likelihoods, _ = on_grid(integral.curves, integral.grid).likelihoods
    tables = Tables(free, context._replace(constants=None), free.layout.join(others), nodes, likelihoods, 0 * nodes)
    # The full step is the closed form where there is one. Elsewhere, take the longest that climbs.
    lengths = np.array([1, 1 / 2, 1 / 4, 1 / 16, 0])
    here = Mixture(*(np.tile(part, (len(lengths), 1)) for part in integral.mixture))
    region = free_region(len(lengths), context.penalty.pilots)
    counts = np.tile(tables.condensed(integral.shares * integral.masses.sum(axis=0)), (len(lengths), 1, 1))
    trials = tables.advance(here, tables.direction(here, region.pilots, counts), lengths, region)
    values = tables.expect(trials, region.pilots)[0]
    mixture = select(trials, np.argmax(values >= values[-1]))

    context = context._replace(constants=merge_mixture(mixture, context.constants.component)[-1])
    position, size = restricted.encode(mixture, others, context), restricted.theta_size
    stepped = dataclasses.replace(integral, context=context)
    if point.inherited is not None and point.promise(point.inherited) > THETA_TOLERANCE:
        bend = derivatives.row_curvature(integral) + integral.mixing.prior_bend[:size, :size]
        moved = stepped.moved(position - np.pad(np.linalg.solve(bend, point.slope), (0, len(position) - size)))
        if moved.value >= integral.value:
            return moved
    return stepped.moved(position)
