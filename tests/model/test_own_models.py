"""A model of one's own gets the answer of the same built-in model, or is told what could not be honoured."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from oracle import BRISTOL, TOTALS
from scipy import special, stats

import lgmm_ppl as lgmm
from lgmm_ppl.fitting.view import view_of
from lgmm_ppl.likelihood.tails import tails_of_centers


def flat(name, support, *shape):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def model_with(predictor=lambda data, beta, gamma: data.X @ beta + gamma, law=dist.Normal):
    def model(data, components):
        beta, weights = (
            flat("beta", constraints.real, data.X.shape[1]),
            flat("weights", constraints.simplex, components),
        )
        component = law(flat("means", constraints.real, components), flat("sds", constraints.positive, components))
        with numpyro.plate("center", data.n_centers):
            gamma = numpyro.sample("gamma", dist.MixtureSameFamily(dist.Categorical(weights), component))
        numpyro.sample("y", dist.Binomial(data.trials, logits=predictor(data, beta, gamma[data.center])), obs=data.y)

    return model


@pytest.mark.may_warn("Sampling was skipped")
def test_students_tails_written_out_give_the_flags_of_component_df():
    own = lgmm.analyze(
        TOTALS, BRISTOL, components=1, model=model_with(law=lambda *at: dist.StudentT(4, *at)), fdr=0.1, posterior=False
    )
    built_in = lgmm.outliers(lgmm.fit(TOTALS, BRISTOL, 1, component_df=4))
    np.testing.assert_allclose(own.centers["outlier_q_value"], built_in["q_value"], rtol=1e-3)
    assert own.centers["outlier_q_value"].min() > 0.05 and "tails that your model gives" in " ".join(str(own).split())


@pytest.mark.parametrize(
    ("law", "reference"), [(dist.Gumbel, stats.gumbel_r), (dist.Cauchy, stats.cauchy), (dist.Laplace, stats.laplace)]
)
@pytest.mark.may_warn("did not converge", "is not smooth", "se='scores' needs")
@pytest.mark.slow
def test_the_tails_are_those_of_the_law(law, reference):
    fit = lgmm.fit(TOTALS, BRISTOL, 1, model=model_with(law=law))
    tails, notes = tails_of_centers(view_of(fit).estimate.integral)
    z = np.array([-2.0, -0.5, 1, 4, 12])
    wanted = np.where(z > 0, reference.sf(z + reference.median()), reference.cdf(z + reference.median()))
    np.testing.assert_allclose(tails.beyond(z), wanted, rtol=2e-3)
    assert not notes and fit.mixture["mean_se"].notna().all()
    assert ("not smooth" in " ".join(fit.notes)) == (law is dist.Laplace) and "intercept" not in " ".join(fit.notes)


class Unnormalized(dist.Logistic):
    def log_prob(self, value):
        return super().log_prob(value) + 1


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (Unnormalized, "cannot follow the model's law"),
        (lambda *at: dist.StudentT(numpyro.sample("df", dist.Gamma(20, 4)), *at), "takes 'df' as known"),
    ],
)
@pytest.mark.may_warn("cannot follow", "follows the model's law")
@pytest.mark.slow
def test_what_the_outlier_test_cannot_follow_is_said(law, words):
    study = lgmm.sensitivity(
        TOTALS, BRISTOL, {"own": {"model": model_with(law=law)}}, components=1, posterior=False, bootstrap=0
    )
    assert words in " ".join(study.notes)


def ridge(data, beta, gamma):
    return data.X @ (numpyro.sample("tau", dist.LogNormal(-1, 0.3)) * beta) + gamma


@pytest.mark.may_warn("Take more draws", "beta rescaled")
@pytest.mark.slow
def test_the_coefficients_are_those_that_the_rows_see(sim, one):
    fit = lgmm.fit(sim.formula, sim.data, 1, model=model_with(ridge))
    np.testing.assert_allclose(fit.coefficients.iloc[:, :2], one.coefficients.iloc[:, :2], rtol=1e-3)
    np.testing.assert_allclose(fit.predict(sim.data, "link"), special.logit(fit.predict(sim.data)), atol=1e-9)
    draws = lgmm.sample_posterior(fit, draws=200, predictive=0, priors={"beta": dist.Normal(0, 5)})
    np.testing.assert_allclose(draws.parameters["mean"].iloc[:2], one.coefficients["estimate"], atol=0.03)
    np.testing.assert_allclose(*(lgmm.standardized_ratios(each)["predicted"] for each in (draws, one)), rtol=0.05)


@pytest.mark.may_warn("does not add gamma")
def test_a_scale_on_gamma_leaves_the_coefficients_alone(sim, one):
    fit = lgmm.fit(sim.formula, sim.data, 1, model=model_with(lambda data, beta, gamma: data.X @ beta + 2 * gamma))
    np.testing.assert_allclose(fit.coefficients["estimate"], one.coefficients["estimate"], rtol=1e-4)


@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.may_warn("maximized together")
@pytest.mark.slow
def test_further_effects_that_are_maximized_are_named(sim, is_centred):
    def predictor(data, beta, gamma):
        sd = numpyro.sample("ward_sd", dist.LogNormal(-1, 0.3))
        wards = numpyro.sample("wards", dist.Normal(0, sd if is_centred else 1).expand([5]))
        return data.X @ beta + gamma + (wards if is_centred else sd * wards)[data.ward.astype(int)]

    fit = lgmm.fit(sim.formula, sim.data.assign(ward=np.arange(2400) % 5), 1, model=model_with(predictor))
    assert "'wards' are maximized together with their scale 'ward_sd'" in fit.notes[0]


@pytest.mark.may_warn("not positive definite")
@pytest.mark.slow
def test_another_intercept_is_named_only_if_there_is_one(sim, one):
    model = model_with(lambda data, beta, gamma: data.X @ beta + gamma + flat("level", constraints.real))
    assert "'level' acts as another intercept" in lgmm.fit(sim.formula, sim.data, 1, model=model).notes[0]
    held = lgmm.fit(sim.formula, sim.data, 1, model=handlers.substitute(model, {"level": jnp.zeros(())}))
    assert not held.notes and held.n_parameters == one.n_parameters
    np.testing.assert_allclose(held.coefficients, one.coefficients, atol=1e-6)
