import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from oracle import assert_meets_contract, assert_recovers, bernoulli
from scipy import stats

import lgmm_ppl as lgmm
from models import paper, robit, shrinkage, student_t, weibull

MIXTURE = {"weights": [0.6, 0.4], "means": [-1.0, 1.2], "sds": [0.4, 0.3], "centers": 50, "sizes": 40}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "row_log", "component"),
    [
        (paper, bernoulli, stats.norm),
        (robit, lambda y, eta: stats.t.logcdf(np.where(y == 1, eta, -eta), 4), stats.norm),
        (shrinkage, bernoulli, stats.norm),
        (student_t, bernoulli, stats.t(4)),
    ],
)
def test_model_is_exact_and_recovers_the_truth(module, row_log, component):
    sim = lgmm.simulate(**MIXTURE, model=module.model)
    fit = lgmm.fit(sim.formula, sim.data, 2, model=module.model)
    assert_meets_contract(fit, sim.data, row_log, component)
    assert_recovers(fit, sim)


@pytest.fixture(scope="module")
def survival():
    return lgmm.simulate(**MIXTURE, model=weibull.model, parameters={"shape": 1.5}, columns={"followup": 2.0})


@pytest.mark.slow
def test_weibull_is_exact_recovers_the_truth_and_bootstraps(survival):
    fit = lgmm.fit(survival.formula, survival.data, 2, model=weibull.model)
    shape = fit.parameters.loc["shape", "estimate"]

    def row_log(time, eta):
        scale = np.exp(-eta / shape)
        return np.where(
            time < 2,
            stats.weibull_min.logpdf(time, shape, scale=scale),
            stats.weibull_min.logsf(time, shape, scale=scale),
        )

    assert 0.1 < (survival.data["y"] == 2).mean() < 0.6
    assert_meets_contract(fit, survival.data, row_log)
    assert_recovers(fit, survival, shape=1.5)
    test = lgmm.order_test(lgmm.fit(survival.formula, survival.data, 1, model=weibull.model), bootstrap=4, starts=10)
    assert test.bootstrap_p_value == 1 / 5


def test_a_model_whose_sampler_ignores_censoring_is_not_bootstrapped(survival):
    class Careless(weibull.CensoredWeibull):
        def sample(self, key, sample_shape=()):
            return dist.Weibull(np.e ** (-self.log_rate / self.power), self.power).sample(key)

    class Swap(numpyro.primitives.Messenger):
        def process_message(self, site):
            if site["name"] == "y":
                site["fn"] = Careless(site["fn"].log_rate, site["fn"].power, site["fn"].followup)

    fit = lgmm.fit(survival.formula, survival.data, 1, model=Swap(weibull.model))
    with pytest.raises(lgmm.InputError, match="do not follow its own likelihood"):
        lgmm.order_test(fit, bootstrap=4, starts=2, taus=[0.5])
