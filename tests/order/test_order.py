import pickle

import numpy as np
import pytest
from oracle import brute_force
from scipy import optimize, special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.estimation import estimate
from lgmm_ppl.fitting import tables
from lgmm_ppl.fitting.fit import assemble
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood.mixture import Mixture
from lgmm_ppl.order import selection
from lgmm_ppl.order.statistic import Procedure, compute_statistic


@pytest.fixture(scope="module")
def small():
    return lgmm.simulate("model3", centers=25, sizes=12, seed=2)


def test_the_restricted_fit_is_a_maximum_of_the_brute_force_objective(small):
    data, null = small.data, lgmm.fit(small.formula, small.data, 1)
    row = lgmm.order_test(null, taus=[0.3], free_steps=0).table.loc[1, 0.3]
    pilot, mu, sigma = null.mixture.loc[1, "sd"] ** 2, row["lambda_mu"], row["lambda_sigma"]
    means = row["nu_mu"] + np.array([0.7, -0.3]) * mu
    variances = row["nu_sigma"] + np.array([0.7 * (2 * sigma - 1.3 / 3 * mu**2), -0.3 * (2 * sigma + 1.7 / 3 * mu**2)])
    X, y, grid = data[["x1", "x2"]].to_numpy(), data["y"].to_numpy(), np.linspace(-14, 10, 401)

    def loglik(v):
        curves = special.log_expit((2 * y - 1)[:, None] * ((X @ v[:2])[:, None] + grid)).reshape(25, 12, -1).sum(axis=1)
        return np.log(
            np.exp(curves) @ stats.norm.pdf(grid[:, None], v[2:4], np.exp(v[4:] / 2)) @ [0.3, 0.7] * 0.06
        ).sum()

    def loss(v):
        return 0.25 * (pilot / np.exp(v[4:]) + v[4:] - np.log(pilot) - 1).sum() - loglik(v)

    rng = np.random.default_rng(0)
    best = min(
        (optimize.minimize(loss, [1, 1, *rng.normal(-1.5, 1.5, 2), 0, 0]) for _ in range(6)),
        key=lambda found: found.fun,
    )
    np.testing.assert_allclose([*means, *np.log(variances)], best.x[2:], atol=0.02)
    assert row["statistic"] == pytest.approx(2 * (loglik(best.x) - null.loglik), abs=5e-3)


@pytest.mark.slow
def test_the_statistic_for_two_components_is_that_of_scipys_optimiser():
    """With known errors the marginal likelihood has a closed form, so T_2 is rebuilt here from the paper alone."""
    rng = np.random.default_rng(1)
    se = rng.uniform(0.2, 0.6, 80)
    y = rng.normal(rng.choice([-3, 1, 2.6], 80, p=[0.4, 0.4, 0.2]), np.hypot(0.4, se))
    data = {"y": y, "se": se, "center": range(80)}
    null = lgmm.fit("y ~ (1 | center)", data, 2, family="gaussian", known_se="se")
    weights, means, sds = null.mixture[["weight", "mean", "sd"]].to_numpy().T
    cuts, strength = np.array([-6, means.mean(), 6]), 0.5
    test = lgmm.order_test(null, penalty=strength, intervals=cuts)

    def joint(weights, means, variances):
        return weights * stats.norm.pdf(y[:, None], means, np.sqrt(variances + se[:, None] ** 2)) + 1e-300

    def loglik(*mixture):
        return np.log(joint(*mixture).sum(axis=1)).sum()

    def split_loglik(c, tau):
        parent, shares = ([0, 0, 1], [tau, 1 - tau, 1]) if c == 0 else ([0, 1, 1], [1, tau, 1 - tau])
        pilots = sds[parent] ** 2

        def mixture(v):
            return special.expit([v[0], -v[0]])[parent] * shares, v[1:4], np.exp(v[4:])

        def loss(v):
            return strength * (pilots / np.exp(v[4:]) + v[4:]).sum() - loglik(*mixture(v))

        bounds = [(-5, 5), *zip(cuts[:-1][parent], cuts[1:][parent], strict=True), *[(-8, 3)] * 3]
        starts = ([0, *rng.normal(means, 1.5 * sds)[parent] + rng.normal(0, 0.5, 3), *np.log(pilots)] for _ in range(6))
        w, m, v = mixture(min((optimize.minimize(loss, s, bounds=bounds) for s in starts), key=lambda r: r.fun).x)
        for _ in range(2):
            omega = joint(w, m, v) / joint(w, m, v).sum(axis=1, keepdims=True)
            shrinkage, sizes = v / (v + se[:, None] ** 2), omega.sum(axis=0)
            gamma, spread = m + shrinkage * (y[:, None] - m), v * (1 - shrinkage)
            w, m = sizes / len(y), (omega * gamma).sum(axis=0) / sizes
            v = ((omega * ((gamma - m) ** 2 + spread)).sum(axis=0) + 2 * strength * pilots) / (sizes + 2 * strength)
        return loglik(w, m, v)

    best = [2 * (split_loglik(c, tau) - loglik(weights, means, sds**2)) for c in (0, 1) for tau in (0.1, 0.3, 0.5)]
    np.testing.assert_allclose(test.table["statistic"], np.maximum(best, 0), atol=5e-3)
    assert test.statistic == pytest.approx(max(best), abs=5e-3) and test.statistic > 2


def test_free_steps_are_plain_em_steps(small):
    """One step frees tau to the mean membership."""
    fit = lgmm.fit(small.formula, small.data, 1)
    [found] = compute_statistic(view_of(fit).estimate, Procedure(taus=(0.1,), free_steps=1)).fits
    assert found.restricted.weights[0] == pytest.approx(0.1)
    eta = (
        fit.predict(small.data, scale="link")
        - fit.centers["gamma"].loc[small.data["center"]].to_numpy()
        - view_of(fit).model.shift
    )
    memberships = brute_force(small.data["y"], eta, small.data["center"], found.restricted)[2]
    assert found.released.mixture.weights[0] == pytest.approx(memberships[:, 0].mean(), abs=2e-3)


def test_homogeneity_uses_chi_square_2(one):
    test = lgmm.order_test(one)
    assert test.statistic == test.table["statistic"].max() > 15
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert test.table.index.tolist() == [(1, 0.1), (1, 0.3), (1, 0.5)]


def test_separate_components_give_the_maximum_of_independent_chi_squares():
    sim = lgmm.simulate(weights=[0.5, 0.5], means=[-2, 2], sds=[0.4, 0.4], centers=120, sizes=60)
    test = lgmm.order_test(lgmm.fit(sim.formula, sim.data, 2), starts=20)
    assert stats.kstest(test.null_statistics, lambda x: stats.chi2.cdf(x, 2) ** 2).statistic < 0.01
    assert test.p_value == pytest.approx(1 - stats.chi2.cdf(test.statistic, 2) ** 2, abs=0.01)


def test_penalty_strength_follows_the_overlap(two):
    x = np.linspace(-9, 9, 200_001)
    weights, means, sds = two.mixture[["weight", "mean", "sd"]].to_numpy().T
    densities = stats.norm.pdf(x[:, None], means, sds)
    overlap = (densities * (weights * densities < (weights * densities)[:, ::-1])).sum() * (x[1] - x[0]) / 2
    expected = 1.8 * special.expit(-1.642 - 0.434 * special.logit(overlap) - 101.8 / 60)
    assert lgmm.order_test(two, starts=5).penalty == pytest.approx(expected, rel=1e-3)


def test_the_means_stay_in_their_intervals(two):
    low, high = two.mixture["mean"]
    cuts = [low - 0.05, low + 0.05, high + 0.05]
    table = lgmm.order_test(two, intervals=cuts, starts=20).table.reset_index()
    for c, tau, nu, gap in table[["component", "tau", "nu_mu", "lambda_mu"]].itertuples(index=False):
        assert all(cuts[c - 1] - 1e-8 <= mean <= cuts[c] + 1e-8 for mean in (nu + (1 - tau) * gap, nu - tau * gap))
    assert table["converged"].all()


def test_a_null_at_a_local_maximum_is_refitted():
    sim = lgmm.simulate(weights=[0.45, 0.4, 0.15], means=[-3, 0, 2.5], sds=[0.2] * 3, centers=60, sizes=80)
    best = lgmm.fit(sim.formula, sim.data, 2)
    design, source = view_of(best).design, view_of(best).estimate
    hills = [
        Mixture(*np.array(m)) for m in ([[0.45, 0.55], [-3, 0.7], [0.2, 1.2]], [[0.85, 0.15], [-1.6, 2.5], [1.5, 0.2]])
    ]
    lower = min(
        (estimate.finish_free([m], source.integral, source.integral.hyper, source.gaussian) for m in hills),
        key=lambda s: s.point.value,
    )
    stuck = assemble(design, estimate.Estimate(source.settings, source.gaussian, lower))
    assert stuck.loglik < best.loglik - 1
    with pytest.warns(lgmm.AnalysisWarning, match="local maximum"):
        assert lgmm.order_test(stuck, starts=30).fit.loglik == pytest.approx(best.loglik, abs=1e-4)


@pytest.mark.may_warn("The search stopped")
def test_select_order(sim, two):
    choice = lgmm.select_order(sim.formula, sim.data, halve_alpha=True, bootstrap=0)
    assert choice.components == 2 and choice.fit.loglik == pytest.approx(two.loglik)
    assert choice.table["level"].tolist() == [0.025, 0.0125]
    assert choice.table["rejected"].tolist() == [True, False]
    assert choice.table["bic"].idxmin() == 2
    capped = lgmm.select_order(sim.formula, sim.data, max_components=2)
    assert capped.components == 2 and len(capped.tests) == 1 and "max_components" in capped.notes[0]


@pytest.mark.may_warn("The search stopped", "not fixed by the data")
def test_a_component_of_centres_with_only_events_is_named_and_ends_the_tests():
    sim = lgmm.simulate("model0", means=[0], sds=[0.5], centers=60, sizes=40)
    choice = lgmm.select_order(sim.formula, sim.data.assign(y=sim.data["y"].where(sim.data["center"] > 9, 1)))
    assert choice.components == 2 and len(choice.tests) == 1 and "only events" in choice.notes[-1]
    assert any("component 2 is not fixed" in note and "about 9 " in note for note in choice.fit.notes)


def test_the_bootstrap_decides_only_when_in_doubt(small):
    fit = lgmm.fit(small.formula, small.data, 1)
    p_value = lgmm.order_test(fit).p_value
    assert selection.decided_test(fit, p_value / 6, None, None).bootstrap_p_value is None
    table = lgmm.select_order(
        small.formula, small.data, alpha=p_value, bootstrap=int(1 / p_value) + 2, max_components=2
    ).table
    assert table.loc[1, "decided_by"] == "bootstrap"
    assert table.loc[1, "rejected"] == (table.loc[1, "bootstrap_p_value"] <= p_value)
    with pytest.raises(lgmm.InputError, match="can never reject"):
        lgmm.select_order(small.formula, small.data, bootstrap=9)


@pytest.mark.slow
def test_student_t_components_get_no_asymptotic_p_value(small):
    with pytest.warns(lgmm.AnalysisWarning, match="not valid for components that are not Gaussian"):
        test = lgmm.order_test(lgmm.fit(small.formula, small.data, 1, component_df=4))
    assert np.isnan(test.p_value) and "not valid" in str(test)
    with pytest.raises(lgmm.InputError, match="bootstrap"):
        lgmm.select_order(small.formula, small.data, component_df=4, bootstrap=0)
    assert (
        lgmm.select_order(small.formula, small.data, 0.25, component_df=4, bootstrap=3, max_components=2).table.loc[
            1, "decided_by"
        ]
        == "bootstrap"
    )


def test_a_selection_gives_the_fits_of_each_order_and_finds_standard_errors_only_when_they_are_read(
    sim, one, two, monkeypatch
):
    asked = []
    covariance = tables.position_covariance
    monkeypatch.setattr(tables, "position_covariance", lambda at: asked.append(at.components) or covariance(at))
    selection = lgmm.select_order(sim.formula, sim.data, bootstrap=0)
    assert asked == [2]
    for found, alone in zip(pickle.loads(pickle.dumps(selection.fits)), (one, two), strict=True):
        assert found.loglik == pytest.approx(alone.loglik, abs=1e-4)
        np.testing.assert_allclose(found.covariance, alone.covariance, rtol=1e-3, atol=1e-6)
    assert asked == [2, 1]
