"""Penalized EM for the mixture (section 3.1 of the paper).

What is missing is each centre's effect gamma_i, and its component. On nodes gamma_m with quadrature weights w_m,

E-step  omega_icm = P(centre i is in component c, and gamma_i = gamma_m | Y_i), at the current parameters
M-step  maximise Q = sum_icm omega_icm log(pi_c f_c(gamma_m)) + sum_c p_n(sigma_c^2) in pi, mu and sigma

Here f_c is the density of component c, and p_n is the penalty. Hundreds of starts take their steps at once.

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
from lgmm_ppl.support.compilation import Array, blocks, compiled, rounded_up

NODES_PER_COMPONENT = 48  # a choice. EM only ranks the starts, and Newton steps on the true density follow
_BLOCK_STARTS = 32  # in one call of compiled code

# A step's length, in plain EM steps. These are choices.
_STRETCH = 1.6  # it is multiplied by this after a step that gained
_SHRINK = 3.0  # and divided by this after a short one that did not
_LONGEST = 8.0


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

    lowest: np.ndarray  # (starts, components), the lower bounds on the means
    highest: np.ndarray  # and the upper ones
    pilots: np.ndarray  # (starts, components), of the penalty
    ties: np.ndarray  # (starts, components, components); weights become weights @ ties

    def select(self, which: np.ndarray) -> "Constraints":
        return Constraints(*(part[which] for part in self))


class Expectation(NamedTuple):
    """What the E-step finds."""

    objective: np.ndarray  # (starts,), the penalized log-likelihood up to a constant
    counts: np.ndarray  # (starts, components, nodes), the sufficient statistics: sum_i omega_icm


def e_step(problem: Problem, mixtures: Mixture, pilots: np.ndarray) -> Expectation:
    """The E-step (section 3.1): the expected number of centres in each component and at each node.

    omega_icm = pi_c f_c(gamma_m) f(Y_i | gamma_m) w_m / sum_{c,m} (the same)

    The M-step needs only its sum over the centres i, so omega itself is never stored.
    """
    densities, log_prior = _weighted_densities(problem, mixtures, pilots)  # pi_c f_c(gamma_m)
    mixture_density = densities.sum(axis=1)  # g(gamma_m)

    # The denominator of omega is the centre's marginal likelihood: (starts, centres)
    marginal = np.maximum(mixture_density @ problem.likelihoods.T, 1e-290)
    over_centers = (1 / marginal) @ problem.likelihoods  # sum_i f(Y_i | gamma_m) w_m / marginal_i
    counts = densities * over_centers[:, None]

    objective = np.log(marginal).sum(axis=1) + log_prior
    objective = np.where(np.isfinite(objective), objective, -np.inf)
    return Expectation(objective=objective, counts=counts)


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
    weights, means, sds = mixtures
    n = len(problem.likelihoods)
    n_c = counts.sum(axis=2) + 1e-12
    a_n = problem.hyper.penalty.strength
    dq_dpi, dq_dmu, dq_dsigma = _gradient_of_q(problem, mixtures, constraints.pilots, counts)

    # dQ/dpi_c = n_c / pi_c, so this is (new pi_c) / pi_c - 1
    weight_growth = (dq_dpi - (weights * dq_dpi).sum(axis=1, keepdims=True)) / n

    # dQ/dmu_c = sum_im omega_icm (gamma_m - mu_c) / sigma_c^2, so this is (new mu_c) - mu_c
    shift = sds**2 * dq_dmu / n_c

    # sigma_c dQ/dsigma_c = (sum_im omega_icm (gamma_m - mu_c)^2 + 2 a_n sigma_pilot^2) / sigma_c^2 - (n_c + 2 a_n).
    # With the squares taken about the new mean, this is (new sigma_c^2) / sigma_c^2 - 1
    variance_growth = (sds * dq_dsigma - n_c * (shift / sds) ** 2) / (n_c + 2 * a_n)

    length = np.reshape(length, (-1, 1))
    stepped = Mixture(
        weights=weights * _factor(weight_growth) ** length,
        means=means + length * shift,
        sds=sds * _factor(variance_growth) ** (length / 2),
    )
    return _feasible(problem, stepped, constraints)


def run_em(problem: Problem, mixtures: Mixture, constraints: Constraints, steps: int) -> tuple[Mixture, np.ndarray]:
    """The mixtures (steps + 1, starts, components) and the objective (steps + 1, starts), which never falls.

    A start lengthens its steps up to 8 times EM's while that pays, and shortens them when it does not.
    """
    length = np.ones(len(constraints.pilots))
    mixtures = _feasible(problem, mixtures, constraints)
    expected = e_step(problem, mixtures, constraints.pilots)
    trail = [np.array(mixtures)]
    history = [expected.objective.copy()]
    for _ in range(steps):
        trial = m_step(problem, mixtures, expected.counts, constraints, length)
        trial_expected = e_step(problem, trial, constraints.pilots)

        # Only the starts that gained take their step.
        better = trial_expected.objective >= expected.objective
        for old, new in zip(mixtures, trial, strict=True):
            old[better] = new[better]
        expected.objective[better] = trial_expected.objective[better]
        expected.counts[better] = trial_expected.counts[better]

        longer = np.minimum(_STRETCH * length, _LONGEST)
        shorter = np.where(length > 1, 1, length / _SHRINK)
        length = np.where(better, longer, shorter)

        trail.append(np.array(mixtures))
        history.append(expected.objective.copy())
    return Mixture(*np.stack(trail, axis=1)), np.array(history)


def unconstrained(starts: int, pilots: Array) -> Constraints:
    """Constraints that leave every start free."""
    components = len(pilots)
    shape = (starts, components)
    return Constraints(
        lowest=np.full(shape, -np.inf),
        highest=np.full(shape, np.inf),
        pilots=np.broadcast_to(pilots, shape),
        ties=np.broadcast_to(np.eye(components), (starts, components, components)),
    )


def _factor(growth: np.ndarray) -> np.ndarray:
    """1 + growth, kept positive and finite."""
    return 1 + np.clip(np.nan_to_num(growth), -1 + 1e-6, 1e6)


def _feasible(problem: Problem, mixtures: Mixture, constraints: Constraints) -> Mixture:
    """Within the constraints, and where the nodes can resolve it."""
    nodes = problem.nodes
    weights = mixtures.weights + 1e-9
    weights = weights / weights.sum(axis=1, keepdims=True)
    weights = np.einsum("sc,scd->sd", weights, constraints.ties)

    means = np.clip(mixtures.means, constraints.lowest, constraints.highest)
    means = np.clip(means, nodes[0], nodes[-1])

    narrowest = np.interp(means, nodes, problem.narrowest)
    widest = nodes[-1] - nodes[0]
    return Mixture(weights, means, np.clip(mixtures.sds, narrowest, widest))


# The rest reads f_c and the gradient of Q from the NumPyro model. Compiled code sees one shape only, so the starts
# and the nodes go through it in padded blocks.


def _weighted_densities(problem: Problem, mixtures: Mixture, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """pi_c f_c(gamma_m): (starts, components, nodes); and the log prior with the penalty: (starts,)."""
    kernel = _kernels(problem.parameterization).densities
    n_starts, components = pilots.shape
    node_blocks = blocks(problem.nodes, NODES_PER_COMPONENT * components)
    packed = np.stack([*mixtures, pilots], axis=1)

    densities = []
    log_priors = []
    for starts in blocks(packed, _BLOCK_STARTS):
        parts = []
        for nodes in node_blocks:
            part, log_prior = kernel(starts, nodes, problem.position, problem.hyper)
            parts.append(part)
        densities.append(np.concatenate(parts, axis=2))
        log_priors.append(log_prior)  # it is the same for every block of nodes
    return np.concatenate(densities)[:n_starts, :, : len(problem.nodes)], np.concatenate(log_priors)[:n_starts]


def _gradient_of_q(problem: Problem, mixtures: Mixture, pilots: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of Q = sum_cm counts_cm log(pi_c f_c(gamma_m)) + log prior, in (pi, mu, sigma): (3, starts, components)."""
    kernel = _kernels(problem.parameterization).gradient
    n_starts, components = pilots.shape
    width = NODES_PER_COMPONENT * components
    packed = np.stack([*mixtures, pilots], axis=1)
    spare = rounded_up(len(problem.nodes), width) - len(problem.nodes)
    if spare:
        counts = np.pad(counts, ((0, 0), (0, 0), (0, spare)))

    gradients = []
    for starts, own_counts in zip(blocks(packed, _BLOCK_STARTS), blocks(counts, _BLOCK_STARTS), strict=True):
        terms = []
        for j, nodes in enumerate(blocks(problem.nodes, width)):
            block_counts = own_counts[..., j * width : (j + 1) * width]
            prior_share = float(j == 0)  # the prior counts once
            terms.append(kernel(starts, nodes, problem.position, problem.hyper, block_counts, prior_share))
        gradients.append(sum(terms))
    return np.concatenate(gradients)[:n_starts].transpose(1, 0, 2)


class _Kernels:
    """The compiled code of the two functions above. A start is the four rows (weights, means, sds, pilots)."""

    def __init__(self, parameterization: Parameterization) -> None:
        def logs(
            start: jax.Array, nodes: jax.Array, position: jax.Array, hyper: Hyperparameters
        ) -> tuple[jax.Array, jax.Array]:
            mixture = dict(zip(Mixture._fields, start[:3], strict=True))
            penalty = hyper.penalty._replace(pilots=start[3])
            trace = parameterization.trace(position, hyper._replace(penalty=penalty), mixture)
            return tracing.component_logs(trace, nodes), tracing.log_prior(trace)

        def densities(
            start: jax.Array, nodes: jax.Array, position: jax.Array, hyper: Hyperparameters
        ) -> tuple[jax.Array, jax.Array]:
            component_logs, log_prior = logs(start, nodes, position, hyper)
            # Stacked, so that the compiled loop runs along the nodes rather than the few components
            return jnp.stack([jnp.exp(jnp.maximum(row, -300)) for row in component_logs]), log_prior

        def q(
            start: jax.Array,
            nodes: jax.Array,
            position: jax.Array,
            hyper: Hyperparameters,
            counts: jax.Array,
            prior_share: jax.Array,
        ) -> jax.Array:
            component_logs, log_prior = logs(start, nodes, position, hyper)
            expected = sum(own @ row for own, row in zip(counts, component_logs, strict=True))
            return expected + prior_share * log_prior

        def gradient(*arguments: object) -> jax.Array:
            return jax.grad(q)(*arguments)[:3]  # not in the pilots

        self.densities = compiled(jax.vmap(densities, in_axes=(0, None, None, None)))
        self.gradient = compiled(jax.vmap(gradient, in_axes=(0, None, None, None, 0, None)))


def _kernels(parameterization: Parameterization) -> _Kernels:
    return parameterization.traced.once(("em", parameterization), lambda: _Kernels(parameterization))
