"""The EM steps that follow a restricted fit, with its restrictions released."""

import dataclasses

import numpy as np

from lgmm_ppl.estimation.em import Problem, e_step, m_step, unconstrained
from lgmm_ppl.estimation.profile import Profile
from lgmm_ppl.likelihood.integral import Integral
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Parameterization
from lgmm_ppl.likelihood.quadrature import normalized
from lgmm_ppl.order.restriction import merge_mixture


def free_em_step(point: Profile, tolerance: float) -> Integral:
    """One step of plain EM on the true density, with tau free (sections 4.1 and 4.2)."""
    integral = point.integral
    restricted, hyper, nodes = integral.parameterization, integral.hyper, integral.grid.nodes
    free, others = (
        Parameterization.of(restricted.traced, restricted.components),
        restricted.layout.split(integral.position),
    )
    likelihoods, _ = normalized(integral.curves.values @ integral.interpolator + integral.grid.log_weights)
    problem = Problem(free, hyper._replace(constants=None), free.position_with(others), nodes, likelihoods, 0 * nodes)
    # The full step is the closed form where there is one. Elsewhere, take the longest that raises the objective.
    lengths = np.array([1, 1 / 2, 1 / 4, 1 / 16, 0])
    here = Mixture(*(np.tile(part, (len(lengths), 1)) for part in integral.mixture))
    constraints = unconstrained(len(lengths), hyper.penalty.pilots)
    counts = np.tile(integral.responsibilities * integral.masses.sum(axis=0), (len(lengths), 1, 1))
    trials = m_step(problem, here, counts, constraints, lengths)
    objectives = e_step(problem, trials, constraints.pilots).objective
    mixture = trials.select(np.argmax(objectives >= objectives[-1]))

    hyper = hyper._replace(constants=merge_mixture(mixture, hyper.constants.component)[-1])
    position, size = restricted.encode(mixture, others, hyper), restricted.theta_size
    stepped = dataclasses.replace(integral, hyper=hyper)
    if point.nearby_hessian is not None and point.predicted_gain(point.nearby_hessian) > tolerance:
        hessian = integral.curves.quick_hessian(integral.node_weights) + integral.density.prior_hessian[:size, :size]
        moved = stepped.moved(position - np.pad(np.linalg.solve(hessian, point.grad), (0, len(position) - size)))
        if moved.value >= integral.value:
            return moved
    return stepped.moved(position)
