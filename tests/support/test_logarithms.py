import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lgmm_ppl.support.compilation import compiled
from lgmm_ppl.support.logarithms import with_fast_logs

RNG = np.random.default_rng(0)
SMALL = np.exp(RNG.uniform(-700, 0, 2000))
SPECIAL = [0.0, -0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 2.0**53, np.finfo(float).max, np.finfo(float).tiny]
POINTS = np.concatenate([SPECIAL, SMALL, -SMALL, 1 / SMALL, 1 + SMALL**0.05, 1 - SMALL**0.05, RNG.uniform(-1, 3, 2000)])


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_values_are_numpys_to_rounding_error(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(POINTS)
    np.testing.assert_allclose(compiled(getattr(jnp, name))(POINTS), expected, rtol=1e-15, atol=0)


def test_only_large_float64_logarithms_are_replaced_even_in_nested_calls():
    def replaced(x):
        with jax.enable_x64(True):
            return "lgmm_log1p" in str(jax.make_jaxpr(with_fast_logs(jax.nn.softplus))(x))

    assert replaced(SMALL) and not replaced(SMALL[:10]) and not replaced(SMALL.astype(np.float32))
