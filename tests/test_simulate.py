import numpy as np
import pytest
from scipy import special, stats

import lgmm_ppl as lgmm


def test_the_registry_is_like_the_papers():
    sim = lgmm.simulate("registry")
    sizes = sim.centers["size"]
    assert (len(sizes), sizes.min(), sizes.median(), sizes.max(), len(sim.coefficients)) == (296, 3, 603, 5830, 10)
    assert len(sim.data) == pytest.approx(269_386, rel=0.01)
    assert sim.data["died"].mean() == pytest.approx(0.276, abs=0.015)
    risk = special.expit(
        sim.data[sim.coefficients.index] @ sim.coefficients + sim.centers["gamma"].loc[sim.data["center"]].to_numpy()
    )
    assert abs((sim.data["died"] - risk).sum()) < 4 * np.sqrt((risk * (1 - risk)).sum())


def test_effects_follow_the_mixture_and_seeds_repeat():
    sim = lgmm.simulate("model2", centers=3000, sizes=1)
    weights, means, sds = sim.mixture.to_numpy().T
    assert stats.kstest(sim.centers["gamma"], lambda x: stats.norm.cdf(x[:, None], means, sds) @ weights).pvalue > 0.001
    assert sim.data.equals(lgmm.simulate("model2", centers=3000, sizes=1).data)
    assert not sim.data.equals(lgmm.simulate("model2", centers=3000, sizes=1, seed=1).data)


@pytest.mark.parametrize(
    "options",
    [{"scenario": "model9"}, {"weights": [0.5, 0.6]}, {"sds": [1]}, {"sizes": 0}, {"parameters": {"shape": 1}}],
)
def test_bad_options(options):
    with pytest.raises(lgmm.InputError, match=next(iter(options))):
        lgmm.simulate(**options)
