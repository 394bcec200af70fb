import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_meets_contract, brute_force
from scipy import integrate, special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.estimation import em, estimate, profile, starts
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood import derivatives


def test_the_fit_is_exact_and_stationary(sim, two):
    assert_meets_contract(two, sim.data)
    assert np.abs(derivatives.gradient(view_of(two).estimate.integral)).max() < 5e-3
    assert two.aic == pytest.approx(-2 * two.loglik + 14)
    assert two.bic == pytest.approx(-2 * two.loglik + 7 * np.log(60))


@settings(max_examples=8)
@given(st.sampled_from(["model0", "model1", "model3", "near"]), st.integers(0, 10_000), st.integers(1, 3))
@pytest.mark.may_warn("less than half a centre")
def test_the_objective_never_falls(scenario, seed, components):
    sim = lgmm.simulate(scenario, centers=40, seed=seed)
    fit = lgmm.fit(sim.formula, sim.data, components)
    assert fit.converged
    assert (np.diff(fit.history) >= 0).all()
    assert fit.history[-1] == pytest.approx(view_of(fit).estimate.integral.value, abs=1e-5)


def test_an_em_step_is_the_papers_closed_form_and_never_falls(one):
    source = view_of(one).estimate
    problem = estimate.em_problem(source.integral, source, 2)
    mixtures = starts.all_starts(problem, source.integral.gamma, source.gaussian.sd, 12, 0)
    constraints, (strength, pilots) = em.unconstrained(12, problem.hyper.penalty.pilots), problem.hyper.penalty
    unbounded = dataclasses.replace(problem, narrowest=0 * problem.narrowest)
    stepped = em.m_step(unbounded, mixtures, em.e_step(problem, mixtures, constraints.pilots).counts, constraints)
    weights, means, sds = (part[..., None] for part in mixtures)
    joint = weights * stats.norm.pdf(problem.nodes, means, sds)
    counts = joint * ((1 / (joint.sum(axis=1) @ problem.likelihoods.T)) @ problem.likelihoods)[:, None]
    sizes = counts.sum(axis=2)
    means = counts @ problem.nodes / sizes
    variances = ((counts * (problem.nodes - means[..., None]) ** 2).sum(axis=2) + 2 * strength * pilots) / (
        sizes + 2 * strength
    )
    np.testing.assert_allclose(stepped, [sizes / 60, means, np.sqrt(variances)], atol=1e-6)
    values = [em.e_step(problem, mixtures, constraints.pilots).objective]
    for _ in range(10):  # plain steps, with nothing to reject a bad one
        mixtures = em.m_step(unbounded, mixtures, em.e_step(problem, mixtures, constraints.pilots).counts, constraints)
        values.append(em.e_step(problem, mixtures, constraints.pilots).objective)
    assert (np.diff(values, axis=0) > -1e-7).all()


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([1e-6, -3.0, 1e7]), st.sampled_from([0.0, 2000.0]))
def test_row_order_labels_and_units_change_nothing(sim, two, seed, unit, origin):
    rng = np.random.default_rng(seed)
    names = dict(zip(two.centers.index, (f"h{i}" for i in rng.permutation(60)), strict=True))
    data = sim.data.sample(frac=1, random_state=rng)
    other = lgmm.fit(sim.formula, data.assign(center=data["center"].map(names), x1=unit * (data["x1"] + origin)), 2)
    shift = origin * unit * other.coefficients.loc["x1", "estimate"]
    assert other.loglik == pytest.approx(two.loglik, abs=1e-5)
    np.testing.assert_allclose(other.coefficients["estimate"] * [unit, 1], two.coefficients["estimate"], atol=1e-5)
    np.testing.assert_allclose(other.coefficients["z"].abs(), two.coefficients["z"], atol=1e-3)
    np.testing.assert_allclose(
        other.centers.loc[list(names.values()), "gamma"] + shift, two.centers["gamma"], atol=1e-4
    )


def test_a_seed_repeats_its_result(sim, two):
    pd.testing.assert_frame_equal(lgmm.fit(sim.formula, sim.data, 2).centers, two.centers, check_exact=True)


def test_the_papers_algorithm_stops_near_the_maximum_and_reports_the_true_likelihood(sim, two):
    plain = lgmm.fit(sim.formula, sim.data, 2, method="paper")
    assert_meets_contract(plain, sim.data)
    assert len(plain.history) > 2 and plain.history[-1] > plain.history[0]
    np.testing.assert_allclose(plain.mixture, two.mixture, atol=0.02)
    assert lgmm.order_test(plain, starts=10).statistic == pytest.approx(
        lgmm.order_test(two, starts=10).statistic, abs=1e-3
    )
    with pytest.raises(lgmm.InputError, match="closed-form"):
        lgmm.fit(sim.formula, sim.data, 2, method="paper", component_df=4)


def test_standard_errors_from_scores_are_the_outer_product_of_brute_force_scores(sim):
    fit, data = lgmm.fit(sim.formula, sim.data, 1, se="scores"), sim.data
    at = np.array([*fit.coefficients["estimate"], *fit.mixture.loc[1, ["mean", "sd"]]])

    def logliks(v):
        return np.array(
            [
                brute_force(d["y"], d[["x1", "x2"]] @ v[:2], d["center"], ([1], v[2:3], v[3:]))[0]
                for _, d in data.groupby("center")
            ]
        )

    scores = np.array([(logliks(at + step) - logliks(at - step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    kept = ["x1", "x2", "mean[1]", "sd[1]"]
    np.testing.assert_allclose(fit.covariance.loc[kept, kept], np.linalg.inv(scores @ scores.T), rtol=1e-3, atol=1e-7)


def test_failure_to_converge_is_a_warning_and_a_field(sim, monkeypatch):
    maximize = profile.maximize
    monkeypatch.setattr(profile, "maximize", lambda *given, **options: maximize(*given, **{**options, "most_steps": 1}))
    with pytest.warns(lgmm.AnalysisWarning, match="did not converge"):
        assert not lgmm.fit(sim.formula, sim.data, 1).converged


@pytest.mark.may_warn("predicted as from new")
def test_predictions_for_known_and_new_centres(two):
    new = pd.DataFrame({"x1": [0.5, 0.5], "x2": [-1.0, -1.0], "center": ["3", "elsewhere"]}, index=["a", "b"])
    eta = two.coefficients["estimate"] @ [0.5, -1]
    weights, means, sds = two.mixture[["weight", "mean", "sd"]].to_numpy().T
    averaged = integrate.quad(lambda g: special.expit(eta + g) * (weights @ stats.norm.pdf(g, means, sds)), -10, 10)[0]
    expected = pd.Series([special.expit(eta + two.centers.loc[3, "gamma"]), averaged], ["a", "b"], name="response")
    pd.testing.assert_series_equal(two.predict(new), expected, atol=1e-6)
    with pytest.warns(lgmm.AnalysisWarning, match="2 of 2 rows were predicted as from new centres"):
        assert two.predict(new.drop(columns="center"))["a"] == pytest.approx(averaged, abs=1e-6)
    with pytest.raises(lgmm.InputError, match="besides scale"):
        two.predict(new, type="link")
    with pytest.raises(lgmm.InputError, match="'x1' is missing in data rows 2"):
        two.predict(new.assign(x1=[1, np.nan]))


@pytest.mark.parametrize("quasi", [True, False])
def test_separation_names_the_term(sim, quasi):
    y = sim.data["y"]
    data = sim.data.assign(x2=y * (sim.data.index % 50 == 0) if quasi else y + sim.data["x2"] / 100)
    with pytest.raises(lgmm.InputError, match="Separation: .*x2"):
        lgmm.fit(sim.formula, data)


def test_hard_but_valid_data_are_fitted_exactly():
    """One to four rows a centre, so many have no events or only events, and a covariate constant within centres."""
    sim = lgmm.simulate("model0", sds=[1.5], sizes=np.tile([1, 2, 3, 4], 50))
    data = sim.data.assign(x2=1990 + sim.data["center"] % 7)
    assert_meets_contract(lgmm.fit(sim.formula, data, 1), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "from 1 to 10"),
        ({"components": 11}, "from 1 to 10"),
        ({"starts": 10**6}, "from 1 to 10,000"),
        ({"family": "normal"}, "'gaussian'"),
        ({"link": "identity"}, "'cloglog'"),
        ({"pilot": 0}, "above 0"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(sim, options, message):
    with pytest.raises(lgmm.InputError, match=message):
        lgmm.fit(sim.formula, sim.data, **options)


@pytest.mark.may_warn("too few to test")
def test_too_few_centres_for_the_order(sim):
    data = sim.data[sim.data["center"] <= 5]
    with pytest.raises(lgmm.InputError, match="5 centres are too few for 2 components"):
        lgmm.fit(sim.formula, data, 2)
    assert "too few to test" in lgmm.select_order(sim.formula, data).notes[0]


def test_a_column_that_the_user_adds_is_not_taken_for_a_component(sim):
    fit = lgmm.fit(sim.formula, sim.data, 1)
    fit.centers["p_value"] = 0.5
    assert fit.components == 1
