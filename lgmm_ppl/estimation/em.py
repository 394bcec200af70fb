"""Penalized EM for the mixture (section 3.1 of the paper), for hundreds of starts at once.

Theta is held fixed, so each centre's likelihood is a fixed curve in gamma. Theta's own steps are in `profile.py`, and
the paper's algorithm to the letter is in `paper.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.likelihood.parameterization import Hyperparameters, Parameterization
from lgmm_ppl.model import tracing
from lgmm_ppl.support.compilation import Array, Kernel, blocks, compiled, rounded_up

NODES_PER_COMPONENT = 48  # a choice. EM only ranks the starts, and Newton steps on the true density follow
_STRETCH, _LONGEST, _SHRINK = 1.6, 8.0, 3.0  # of a step's length. Choices
_BLOCK_STARTS = 32


@dataclass(frozen=True, eq=False)
class Problem:
    """All that EM needs of the model and the data."""

    parameterization: Parameterization
    hyper: Hyperparameters
    position: np.ndarray  # supplies the sites that EM leaves alone
    nodes: np.ndarray  # gamma_m
    likelihoods: np.ndarray  # f(Y_i | gamma_m) times the quadrature weights: (centres, nodes), rows up to a constant
    narrowest: np.ndarray  # (nodes,), the smallest sd that the nodes resolve there


class Constraints(NamedTuple):
    """Where each start may go."""

    lowest: np.ndarray  # (starts, components), bounds on the means
    highest: np.ndarray
    pilots: np.ndarray  # (starts, components), of the penalty
    ties: np.ndarray  # (starts, components, components); weights become weights @ ties

    def select(self, which: np.ndarray) -> "Constraints":
        return Constraints(*(part[which] for part in self))


class Expectation(NamedTuple):
    objective: np.ndarray  # (starts,), the penalized log-likelihood up to a constant
    counts: np.ndarray  # (starts, components, nodes), the sufficient statistics: sum_i omega_icm


def unconstrained(starts: int, pilots: Array) -> Constraints:
    shape = (starts, len(pilots))
    identity = np.broadcast_to(np.eye(len(pilots)), (*shape, len(pilots)))
    return Constraints(np.full(shape, -np.inf), np.full(shape, np.inf), np.broadcast_to(pilots, shape), identity)


def e_step(problem: Problem, mixtures: Mixture, pilots: np.ndarray) -> Expectation:
    """The E-step (section 3.1): the expected number of centres in each component and at each node.

    omega_icm = pi_c f_c(gamma_m) f(Y_i | gamma_m) w_m / sum_{c,m} (the same)

    The M-step needs only its sum over the centres i, so omega itself is never stored.
    """
    joint, log_prior = _weighted_densities(problem, mixtures, pilots)
    marginal = np.maximum(joint.sum(axis=1) @ problem.likelihoods.T, 1e-290)  # (starts, centres)
    objective = np.log(marginal).sum(axis=1) + log_prior
    counts = joint * ((1 / marginal) @ problem.likelihoods)[:, None]
    return Expectation(np.where(np.isfinite(objective), objective, -np.inf), counts)


def m_step(
    problem: Problem, mixtures: Mixture, counts: np.ndarray, constraints: Constraints, length: np.ndarray | float = 1.0
) -> Mixture:
    """The M-step (section 3.1). With n_c = sum_im omega_icm, the paper's updates are

    pi_c = n_c / n
    mu_c = sum_im omega_icm gamma_m / n_c
    sigma_c^2 = (sum_im omega_icm (gamma_m - mu_c)^2 + 2 a_n sigma_pilot^2) / (n_c + 2 a_n)

    They are written below through the gradient of Q, traced from the model. For Gaussian components under the penalty
    alone that is exactly the closed form. For any other model it is a scoring step towards the same maximum.
    `length` (starts,) multiplies the step in log(pi), mu and log(sigma).
    """
    (weights, means, sds), length = mixtures, np.reshape(length, (-1, 1))
    by_weight, by_mean, by_sd = _gradient_of_q(problem, mixtures, constraints.pilots, counts)
    n, sizes = len(problem.likelihoods), counts.sum(axis=2) + 1e-12
    weight_growth = (by_weight - (weights * by_weight).sum(axis=1, keepdims=True)) / n
    shift = sds**2 * by_mean / sizes
    variance_growth = (sds * by_sd - sizes * (shift / sds) ** 2) / (sizes + 2 * problem.hyper.penalty.strength)
    stepped = Mixture(
        weights * _factor(weight_growth) ** length,
        means + length * shift,
        sds * _factor(variance_growth) ** (length / 2),
    )
    return _feasible(problem, stepped, constraints)


def run_em(problem: Problem, mixtures: Mixture, constraints: Constraints, steps: int) -> tuple[Mixture, np.ndarray]:
    """The mixtures (steps + 1, starts, components) and the objective (steps + 1, starts), which never falls.

    A start lengthens its steps up to 8 times EM's while that pays, and shortens them when it does not.
    """
    length, mixtures = np.ones(len(constraints.pilots)), _feasible(problem, mixtures, constraints)
    expected = e_step(problem, mixtures, constraints.pilots)
    trail, history = [np.array(mixtures)], [expected.objective.copy()]
    for _ in range(steps):
        trial = m_step(problem, mixtures, expected.counts, constraints, length)
        trial_expected = e_step(problem, trial, constraints.pilots)
        better = trial_expected.objective >= expected.objective
        for old, new in zip((*mixtures, *expected), (*trial, *trial_expected), strict=True):
            old[better] = new[better]
        length = np.where(better, np.minimum(_STRETCH * length, _LONGEST), np.where(length > 1, 1, length / _SHRINK))
        trail.append(np.array(mixtures))
        history.append(expected.objective.copy())
    return Mixture(*np.stack(trail, axis=1)), np.array(history)


def _factor(growth: np.ndarray) -> np.ndarray:
    return 1 + np.clip(np.nan_to_num(growth), -1 + 1e-6, 1e6)


def _feasible(problem: Problem, mixtures: Mixture, constraints: Constraints) -> Mixture:
    """Within the constraints, and where the nodes can resolve it."""
    nodes, weights = problem.nodes, mixtures.weights + 1e-9
    weights = np.einsum("sc,scd->sd", weights / weights.sum(axis=1, keepdims=True), constraints.ties)
    means = np.clip(np.clip(mixtures.means, constraints.lowest, constraints.highest), nodes[0], nodes[-1])
    sds = np.clip(mixtures.sds, np.interp(means, nodes, problem.narrowest), nodes[-1] - nodes[0])
    return Mixture(weights, means, sds)


def _weighted_densities(problem: Problem, mixtures: Mixture, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """pi_c f_c(gamma_m): (starts, components, nodes); and the log prior with the penalty: (starts,)."""
    kernel, width = _kernels(problem.parameterization)[0], NODES_PER_COMPONENT * pilots.shape[1]
    parts = [
        [kernel(starts, nodes, problem.position, problem.hyper) for nodes in blocks(problem.nodes, width)]
        for starts in blocks(np.stack([*mixtures, pilots], axis=1), _BLOCK_STARTS)
    ]
    joint = np.concatenate([np.concatenate([densities for densities, _ in row], axis=2) for row in parts])
    return joint[: len(pilots), :, : len(problem.nodes)], np.concatenate([row[0][1] for row in parts])[: len(pilots)]


def _gradient_of_q(problem: Problem, mixtures: Mixture, pilots: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of Q = sum_cm counts_cm log(pi_c f_c(gamma_m)) + log prior, in (pi, mu, sigma): (3, starts, components)."""
    kernel, width = _kernels(problem.parameterization)[1], NODES_PER_COMPONENT * pilots.shape[1]
    packed, parts = np.stack([*mixtures, pilots], axis=1), []
    if spare := rounded_up(len(problem.nodes), width) - len(problem.nodes):
        counts = np.pad(counts, ((0, 0), (0, 0), (0, spare)))
    for starts, own in zip(blocks(packed, _BLOCK_STARTS), blocks(counts, _BLOCK_STARTS), strict=True):
        terms = (
            kernel(starts, nodes, problem.position, problem.hyper, own[..., j * width : (j + 1) * width], float(j == 0))
            for j, nodes in enumerate(blocks(problem.nodes, width))
        )
        parts.append(sum(terms))
    return np.concatenate(parts)[: len(pilots)].transpose(1, 0, 2)


def _kernels(parameterization: Parameterization) -> tuple[Kernel, Kernel]:
    """Of the two functions above. A start is the rows (weights, means, sds, pilots)."""

    def logs(start: jax.Array, nodes: jax.Array, position: jax.Array, hyper: Hyperparameters) -> tuple[jax.Array, ...]:
        hyper = hyper._replace(penalty=hyper.penalty._replace(pilots=start[3]))
        trace = parameterization.trace(position, hyper, dict(zip(Mixture._fields, start[:3], strict=True)))
        return tracing.component_logs(trace, nodes), tracing.log_prior(trace)

    def densities(*arguments: jax.Array) -> tuple[jax.Array, jax.Array]:
        component_logs, log_prior = logs(*arguments)  # type: ignore[arg-type]
        # Stacked, so that the compiled loop runs along the nodes rather than the few components
        return jnp.stack([jnp.exp(jnp.maximum(row, -300)) for row in component_logs]), log_prior

    def q(*arguments: jax.Array) -> jax.Array:
        *at, counts, prior_share = arguments
        component_logs, log_prior = logs(*at)  # type: ignore[arg-type]
        return sum(own @ row for own, row in zip(counts, component_logs, strict=True)) + prior_share * log_prior

    return parameterization.traced.once(
        ("em", parameterization.components),
        lambda: (
            compiled(jax.vmap(densities, (0, None, None, None))),
            compiled(jax.vmap(lambda *at: jax.grad(q)(*at)[:3], (0, None, None, None, 0, None))),
        ),
    )
