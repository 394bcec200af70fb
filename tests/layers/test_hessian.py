"""The Hessian with units and periods, against finite differences of the log-likelihood."""

import numpy as np
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood import derivatives
from lgmm_ppl.likelihood.layers.smoothing import Smoothing

SPREAD = {"unit_sd": 0.18, "drift_sd": 0.18, "persistence": 0.95}


@pytest.mark.parametrize("trials", [8, 10_000])
@pytest.mark.parametrize("layers", [{"periods": 4}, {"periods": 48}, {"units": 12}], ids=str)
@pytest.mark.slow
def test_the_curvature_is_right_where_its_terms_nearly_cancel(layers, trials):
    """They do when all the periods' coefficients move together, or a coefficient that is shared within centres."""
    has_periods = "periods" in layers
    spread = SPREAD if has_periods else {"unit_sd": 0.3}
    options = {"centers": 8 if layers.get("periods") == 48 else 30, "sizes": 1, "beta": [], "parameters": spread}
    sim = lgmm.simulate("model0", columns={"trials": trials}, **options, **layers)
    rows = sim.data.assign(z=sim.data["center"] % 2)
    view = view_of(lgmm.fit(sim.formula.replace("~", "~ z +"), rows, 1, period="period" if has_periods else None))
    at = view.estimate.integral
    terms = len(view.scale.terms)
    together = np.zeros(len(at.position))
    together[:terms] = view.scale.column_sds
    information = -derivatives.hessian(at)
    anywhere = np.random.default_rng(0).normal(size=len(together)) * (np.diag(information) > 1)
    at_sampler = -derivatives.hessian(at.rough_if_costly().moved(at.position + 1e-9))

    for direction in (together, anywhere):
        step = 0.1 * direction / np.sqrt(direction @ information @ direction)  # a tenth of a standard error
        ends = [at.without_gradients().moved(at.position + side * step).loglik for side in (-1, 1)]
        fall = 2 * at.loglik - sum(ends)
        assert step @ information @ step == pytest.approx(fall, rel=0.005)
        assert step @ at_sampler @ step == pytest.approx(fall, rel=0.01)


def test_the_variance_of_the_scores_is_the_same_when_theta_is_longer_than_the_basis():
    """It is then taken of the polynomials. Here the same gradients are padded with zeros, to make theta long."""
    sim = lgmm.simulate("model0", centers=30, sizes=1, beta=[], columns={"trials": 500}, periods=4, parameters=SPREAD)
    at = view_of(lgmm.fit(sim.formula, sim.data, 1, period="period")).estimate.integral
    likelihood = at.curves.likelihood
    _, drift = likelihood.laws(at.curves.theta)
    short = likelihood.centers
    size, nodes = short.grads.shape[1:]
    long = short._replace(grads=np.pad(short.grads, [(0, 0), (nodes, 0), (0, 0)]))
    weights = likelihood.on_own_nodes(at.curves.nodes, at.node_weights)
    span = tuple(short.breaks[[0, -1]])
    direct, by_basis = (
        Smoothing(each, drift.law, short.breaks, span, 1e-7).backward(weights)[1] for each in (short, long)
    )
    assert np.abs(direct).max() > 1
    np.testing.assert_allclose(by_basis[:, -size:, -size:], direct, rtol=1e-7, atol=1e-7)
