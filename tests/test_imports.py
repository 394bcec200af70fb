"""ArviZ 1 loads NumPyro lazily, so the order of imports matters. Each order needs a process of its own."""

import subprocess
import sys

import pytest

# What ArviZ 1 does, so that this is tested with ArviZ 0.23 too
LAZILY = (
    "import importlib.util as u, sys; s = u.find_spec('numpyro'); m = u.module_from_spec(s); "
    "sys.modules['numpyro'] = m; u.LazyLoader(s.loader).exec_module(m)"
)
FIT = """
import numpyro.distributions as dist
table = {'g': range(8), 'k': [3, 9, 5, 14, 7, 2, 11, 6]}
fit = lgmm.fit('cbind(k, 50 - k) ~ (1 | g)', table, 1, priors={'means': dist.Normal(1, 0.001)})
assert abs(fit.mixture.loc[1, 'mean'] - 1) < 0.01
"""


@pytest.mark.parametrize(
    "imports",
    [
        "import arviz; import lgmm_ppl as lgmm",
        "import lgmm_ppl as lgmm; import arviz",
        f"{LAZILY}; import numpyro.primitives; import lgmm_ppl as lgmm",
        f"{LAZILY}; import lgmm_ppl as lgmm; from numpyro.infer import MCMC",
    ],
    ids=["arviz first", "arviz last", "primitives", "infer"],
)
@pytest.mark.slow
def test_a_fit_with_a_prior_works_whatever_was_imported_first(imports):
    done = subprocess.run([sys.executable, "-c", imports + FIT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
