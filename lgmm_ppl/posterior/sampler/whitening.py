"""Coordinates in which a model's effects are nearly standard normal, whatever its other sites are.

An effect is m + u / sqrt(P), and NUTS moves u. P is the data's information about it plus its prior's precision, and m
is one Newton step from a reference value. So an effect is non-centred where its data are weak, and centred where they
are strong. Gamma comes first, and each later site is conditioned on those before it.

None of this can bias the draws: any reference and any information give an exact change of variables.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lgmm_ppl.support.compilation import Array

# These choices set only how well the chains mix.
_NEWTON_STEPS, _LONGEST_STEP = 6, 2.0  # the latter in prior sds
_PROBES, _CG_STEPS, _DIFFERENCE = 5, 25, 1e-5


class Conditional(NamedTuple):
    """What is known of a site at some values. Each part is (k, n), for n independent blocks of k effects."""

    score: Array  # of the outcomes' log-likelihood
    mean: Array  # of the prior
    variance: Array


Effects = dict[str, Any]  # NumPy arrays (k, n)


class Reference(NamedTuple):
    value: Array  # (k, n)
    score: Array
    information: np.ndarray  # (n, k, k), with the later sites integrated out
    damping: np.ndarray  # (n, k, k): the share of a change in the score that the later sites leave
    slopes: np.ndarray  # (2, k, n): of the value and the score, as the mixture's means all rise

    def moved(self, rise: Array) -> "Reference":
        """Without this, the common level of gamma and that of a crossed effect would form a narrow ridge."""
        return self._replace(value=self.value + rise * self.slopes[0], score=self.score + rise * self.slopes[1])


def whitened(reference: Reference, at: Conditional, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The effects, and the log Jacobian."""
    value, score, information, damping, _ = reference
    pull = score + (at.mean - value) / at.variance
    if len(value) == 1:
        precision = information[:, 0, 0] + 1 / at.variance
        step = (pull + damping[:, 0, 0] * (at.score - score)) / precision
        return u * jax.lax.rsqrt(precision) + value + step, -jnp.log(precision).sum() / 2
    root = jnp.linalg.cholesky(information + jnp.eye(len(value)) / at.variance.T[:, None])
    pull = pull.T[..., None] + damping @ (at.score - score).T[..., None]
    half = jax.lax.linalg.triangular_solve(root, pull, left_side=True, lower=True) + u.T[..., None]
    step = jax.lax.linalg.triangular_solve(root, half, left_side=True, lower=True, transpose_a=True)
    return jnp.add(value, step[..., 0].T), -jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum()


def references(
    conditionals: Callable[[Effects], Mapping[str, Conditional]], effects: Effects, rng: np.random.Generator
) -> dict[str, Reference]:
    """At the effects' joint mode, which is sought from `effects`."""
    for _ in range(_NEWTON_STEPS):
        local = _Parabola(conditionals, effects)
        steps = local.solved({n: at.score + (at.mean - effects[n]) / at.variance for n, at in local.at.items()})
        longest = max(np.abs(steps[n] / np.sqrt(at.variance)).max() for n, at in local.at.items())
        moved = {name: effects[name] + steps[name] / max(1, longest / _LONGEST_STEP) for name in effects}
        if not all(np.isfinite(at.score).all() for at in conditionals(moved).values()):
            break
        effects = moved
    local, names = _Parabola(conditionals, effects), list(effects)
    rises = local.solved({name: float(name == "gamma") / at.variance for name, at in local.at.items()})
    falls = local.times(rises)
    return {
        name: Reference(
            effects[name],
            local.at[name].score,
            *local.information(name, names[j + 1 :], rng),
            np.array([rises[name], -falls[name]]),
        )
        for j, name in enumerate(names)
    }


class _Parabola:
    """The log density of the effects near one point, from differences of its gradient."""

    def __init__(self, conditionals: Callable[[Effects], Mapping[str, Conditional]], effects: Effects) -> None:
        self.conditionals, self.effects, self.at = conditionals, effects, conditionals(effects)

    def times(self, steps: Effects) -> Effects:
        """The likelihood's information times a vector."""
        size = _DIFFERENCE / (max(np.abs(x / np.sqrt(self.at[n].variance)).max() for n, x in steps.items()) or 1)
        moved = self.conditionals({name: x + size * steps.get(name, 0) for name, x in self.effects.items()})
        return {name: np.nan_to_num(at.score - moved[name].score) / size for name, at in self.at.items()}

    def solved(self, right: Effects) -> Effects:
        """The posterior precision of these sites, divided into a vector."""
        sds, ends = {n: np.sqrt(self.at[n].variance) for n in right}, np.cumsum([x.size for x in right.values()])

        def split(flat: np.ndarray) -> Effects:
            return {n: sd * x.reshape(sd.shape) for (n, sd), x in zip(sds.items(), np.split(flat, ends), strict=False)}

        def joined(parts: Effects) -> np.ndarray:
            return np.concatenate([(sd * parts[name]).ravel() for name, sd in sds.items()])

        operator = LinearOperator((ends[-1],) * 2, lambda flat: flat + joined(self.times(split(flat))), dtype=float)
        return split(np.nan_to_num(cg(operator, joined(right), rtol=1e-4, maxiter=_CG_STEPS)[0]))

    def information(self, name: str, later: list[str], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """And the damping. Random signs pick out the diagonal blocks (Hutchinson), exactly if sites are nested."""
        value = self.effects[name]
        (k, n), probes = value.shape, _PROBES if len(value) == 1 else 1
        own, taken = np.zeros((2, n, k, k))
        for column in list(range(k)) * probes:
            signs = rng.choice([-1.0, 1.0], n)
            product = self.times({name: np.outer(np.arange(k) == column, signs)})
            own[:, column] += (signs * product[name]).T / probes
            if later:
                back = self.times(self.solved({site: product[site] for site in later}))
                taken[:, column] += (signs * back[name]).T / probes
        own, left = _positive(own), _positive(own - _positive(taken))
        return left, left @ np.linalg.pinv(own, 1e-4, hermitian=True)


def _positive(blocks: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
