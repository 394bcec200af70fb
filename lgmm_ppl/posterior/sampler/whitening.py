"""Coordinates in which a model's effects are nearly standard normal, whatever its other sites are.

An effect is m + u / sqrt(P), and NUTS moves u. P is the data's information about it plus its prior's precision, and m
is one Newton step from a reference value. So an effect is non-centred where its data are weak, and centred where they
are strong. Gamma comes first, and each later site is conditioned on those before it.

None of this can bias the draws: any reference and any information give an exact change of variables.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lgmm_ppl.support.compilation import Array

# These choices set only how well the chains mix.
_NEWTON_STEPS = 6  # towards the effects' joint mode
_LONGEST_STEP = 2.0  # in prior sds
_PROBES = 5  # vectors of random signs, for the information's diagonal
_CG_STEPS = 25  # of conjugate gradients, in one solve
_DIFFERENCE = 1e-5  # the step of a finite difference, in prior sds


class Conditional(NamedTuple):
    """What is known of a site at some values. Each part is (k, n), for n independent blocks of k effects."""

    score: Array  # of the outcomes' log-likelihood
    mean: Array  # of the prior
    variance: Array


Effects = dict[str, Array]  # by site, each (k, n)


class Reference(NamedTuple):
    """A site's effects near their mode, and what the data say of them there."""

    value: Array  # (k, n)
    score: Array  # of the outcomes' log-likelihood
    information: np.ndarray  # (n, k, k), with the later sites integrated out
    damping: np.ndarray  # (n, k, k): the share of a change in the score that the later sites leave
    slopes: np.ndarray  # (2, k, n): of the value and the score, as the mixture's means all rise

    def moved(self, rise: Array) -> "Reference":
        """Without this, the common level of gamma and that of a crossed effect would form a narrow ridge."""
        value_slope, score_slope = self.slopes
        return self._replace(value=self.value + rise * value_slope, score=self.score + rise * score_slope)


def whitened(reference: Reference, at: Conditional, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The effects m + u / sqrt(P), and the log Jacobian.

    P = information + 1 / variance
    m = value + (score + (mean - value) / variance + damping (the change in the score)) / P
    """
    value, score, information, damping, _ = reference
    pull = score + (at.mean - value) / at.variance
    change = at.score - score
    if len(value) == 1:
        precision = information[:, 0, 0] + 1 / at.variance
        step = (pull + damping[:, 0, 0] * change) / precision
        return u * jax.lax.rsqrt(precision) + value + step, -jnp.log(precision).sum() / 2

    # For blocks of k effects, P = L L', and the step from the reference is L'^-1 (L^-1 pull + u).
    root = jnp.linalg.cholesky(information + jnp.eye(len(value)) / at.variance.T[:, None])
    pull = pull.T[..., None] + damping @ change.T[..., None]
    half = jax.lax.linalg.triangular_solve(root, pull, left_side=True, lower=True) + u.T[..., None]
    step = jax.lax.linalg.triangular_solve(root, half, left_side=True, lower=True, transpose_a=True)
    log_jacobian = -jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum()
    return jnp.add(value, step[..., 0].T), log_jacobian


def references(
    conditionals: Callable[[Effects], Mapping[str, Conditional]], effects: Effects, rng: np.random.Generator
) -> dict[str, Reference]:
    """At the effects' joint mode, which is sought from `effects`."""
    for _ in range(_NEWTON_STEPS):
        local = _Parabola(conditionals, effects)
        gradient = {name: at.score + (at.mean - effects[name]) / at.variance for name, at in local.at.items()}
        steps = local.solved(gradient)
        shortening = max(1, local.longest(steps) / _LONGEST_STEP)
        moved = {name: effects[name] + steps[name] / shortening for name in effects}
        if not all(np.isfinite(np.asarray(at.score)).all() for at in conditionals(moved).values()):
            break
        effects = moved
    local = _Parabola(conditionals, effects)

    # How the mode moves, and how the scores fall, as gamma's prior mean rises by 1
    pulls = {name: float(name == "gamma") / at.variance for name, at in local.at.items()}
    rises = local.solved(pulls)
    falls = local.times(rises)

    names = list(effects)
    found = {}
    for j, name in enumerate(names):
        information, damping = local.information(name, later=names[j + 1 :], rng=rng)
        found[name] = Reference(
            value=effects[name],
            score=local.at[name].score,
            information=information,
            damping=damping,
            slopes=np.array([rises[name], -falls[name]]),
        )
    return found


class _Parabola:
    """The log density of the effects near one point, from differences of its gradient."""

    def __init__(self, conditionals: Callable[[Effects], Mapping[str, Conditional]], effects: Effects) -> None:
        self.conditionals = conditionals
        self.effects = effects
        self.at = conditionals(effects)

    def longest(self, steps: Effects) -> float:
        """The largest entry, in prior sds."""
        return max(np.abs(step / np.sqrt(self.at[name].variance)).max() for name, step in steps.items())

    def times(self, steps: Effects) -> Effects:
        """The likelihood's information times a vector."""
        size = _DIFFERENCE / (self.longest(steps) or 1)
        moved = self.conditionals({name: x + size * steps.get(name, 0) for name, x in self.effects.items()})
        return {name: np.nan_to_num(at.score - moved[name].score) / size for name, at in self.at.items()}

    def solved(self, right: Effects) -> Effects:
        """The posterior precision of these sites, divided into a vector.

        It is solved by conjugate gradients, in units of the prior sds, in which the prior's precision is the identity.
        """
        sds = {name: np.sqrt(self.at[name].variance) for name in right}
        ends = np.cumsum([x.size for x in right.values()])

        def split(flat: np.ndarray) -> Effects:
            parts = np.split(flat, ends[:-1])
            return {name: sd * part.reshape(sd.shape) for (name, sd), part in zip(sds.items(), parts, strict=True)}

        def joined(parts: Effects) -> np.ndarray:
            return np.concatenate([(sd * parts[name]).ravel() for name, sd in sds.items()])

        def precision_times(flat: np.ndarray) -> np.ndarray:
            return flat + joined(self.times(split(flat)))

        precision = LinearOperator((ends[-1], ends[-1]), precision_times, dtype=float)
        solution, _ = cg(precision, joined(right), rtol=1e-4, maxiter=_CG_STEPS)
        return split(np.nan_to_num(solution))

    def information(self, name: str, later: list[str], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A site's information with the later sites integrated out, and the damping: both (n, k, k).

        Random signs pick out the diagonal blocks (Hutchinson), exactly if sites are nested.
        """
        k, n = self.effects[name].shape
        probes = _PROBES if k == 1 else 1
        own = np.zeros((n, k, k))  # with the later sites known
        taken = np.zeros((n, k, k))  # what integrating them out takes from that
        for column in list(range(k)) * probes:
            signs = rng.choice([-1.0, 1.0], n)
            product = self.times({name: np.outer(np.arange(k) == column, signs)})
            own[:, column] += (signs * product[name]).T / probes
            if later:
                back = self.times(self.solved({site: product[site] for site in later}))
                taken[:, column] += (signs * back[name]).T / probes
        left = _positive(own - _positive(taken))
        own = _positive(own)
        return left, left @ np.linalg.pinv(own, 1e-4, hermitian=True)


def _positive(blocks: np.ndarray) -> np.ndarray:
    """The nearest blocks that are symmetric and have no negative eigenvalue."""
    values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
