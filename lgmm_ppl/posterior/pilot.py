"""A rough fit of a user's own model, which gives the scale of its default priors and the sampler's start."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy import optimize

from lgmm_ppl.errors import InputError
from lgmm_ppl.fitting.default_priors import Pilot
from lgmm_ppl.model import tracing
from lgmm_ppl.model.glmm import MIXTURE_SITES
from lgmm_ppl.model.priors import is_improper
from lgmm_ppl.model.traced import Layout
from lgmm_ppl.posterior.sampler.joint import Joint
from lgmm_ppl.support.compilation import compiled

_MOST_STEPS = 300  # a choice
_LAYER_SITES = ("unit_sd", "drift_sd", "persistence")


def own_pilot(joint: Joint, simpler: Pilot) -> tuple[Pilot, dict[str, np.ndarray]]:
    """With starting values by site. `simpler` is of the nearest built-in family, and is one of the search's starts.

    The parameters are fitted with one gamma, m, for all centres, and with the other effects at 0. From each centre's
    score u and information I there, DerSimonian and Laird's formula gives gamma's variance:

    s^2 = (sum u^2 / I - (centres - 1)) / (sum I - sum I^2 / sum I)
    """
    count = joint.data.n_centers
    layout = Layout({name: shape for name, shape in joint.layout.shapes.items() if name not in MIXTURE_SITES})

    def trace_at(position: jax.Array, gamma: jax.Array) -> tracing.Trace:
        model = handlers.substitute(joint.model, {"gamma": gamma})
        return tracing.run(model, jax.tree.map(jnp.asarray, joint.data), joint.components, layout.split(position))

    def loglik(trace: tracing.Trace) -> jax.Array:
        return sum((tracing.log_prob(site).sum() for site in tracing.observed_sites(trace)), jnp.zeros(()))

    def cost(point: jax.Array) -> jax.Array:
        trace = trace_at(point[:-1], jnp.full(count, point[-1]))
        proper = {name: trace[name] for name in layout.shapes if not is_improper(trace[name]["fn"])}
        log_prior = sum(tracing.log_prob(site).sum() for site in proper.values())
        return -(loglik(trace) + log_prior + tracing.log_jacobian(proper, layout.split(point[:-1])))

    def slopes(position: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array, tracing.Sites]:
        gradient = jax.grad(lambda gamma: loglik(trace_at(position, gamma)))
        scores, curvatures = jax.jvp(gradient, (gamma,), (jnp.ones(count),))
        trace = trace_at(position, gamma)
        return scores, -curvatures, {name: trace[name]["value"] for name in layout.shapes}

    shared = {name: x for name, x in simpler.others.items() if x.shape == layout.shapes.get(name)}
    zeros = {name: np.zeros(shape) for name, shape in layout.shapes.items()}
    starts = [np.append(layout.join(zeros), 0), np.append(layout.join(zeros | shared), simpler.mean)]
    with_gradient = compiled(jax.value_and_grad(cost), runs_often=False)
    with np.errstate(all="ignore"):
        options = {"maxiter": _MOST_STEPS}
        ends = [optimize.minimize(with_gradient, x, jac=True, method="L-BFGS-B", options=options) for x in starts]
    best = min(ends, key=lambda end: np.nan_to_num(end.fun, nan=np.inf))
    mean = float(best.x[-1])
    scores, information, values = compiled(slopes, runs_often=False)(best.x[:-1], np.full(count, mean))
    if not np.isfinite(best.fun + scores.sum() + information.sum()) or not information.any():
        raise InputError("The model's density or its gradient is not finite at the start. Check its supports.")

    information = np.maximum(information, 1e-3 * np.abs(information).mean())
    total = information.sum()
    variance = (np.sum(scores**2 / information) - (count - 1)) / (total - information @ information / total)
    variance = max(variance, np.sqrt(2 * count) / total)  # about its own standard error
    of_layers = {name: x for name, x in shared.items() if name in _LAYER_SITES}  # which this fit cannot see
    pilot = Pilot(
        mean=mean,
        sd=float(np.sqrt(variance)),
        row_sd=float(np.sqrt(max(len(joint.data.y) / total, variance))),
        others={name: np.asarray(x) for name, x in layout.split(best.x[:-1]).items()} | of_layers,
        least_sds={name: least for name, least in simpler.least_sds.items() if name in of_layers},
    )
    start = {name: x for name, x in values.items() if name not in of_layers}
    return pilot, start | {"gamma": mean + variance * scores / (1 + variance * information)}
