"""Work that cannot fit in memory is refused with its size, and no bare error reaches a user."""

import gzip

import numpy as np
import pytest

import lgmm_ppl as lgmm
from lgmm_ppl.support import memory
from lgmm_ppl.support.public import public

FORMULA = "y ~ x1 + x2 + (1 | center)"
WRITERS = {
    "csv.gz": lambda rows, path: rows.to_csv(path),
    "parquet": lambda rows, path: rows.to_parquet(path),
    "dta": lambda rows, path: rows.to_stata(path),
    "xlsx": lambda rows, path: rows.to_excel(path),
}


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 200_000)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_too_large_is_refused_with_its_size(sim, tmp_path, suffix, small_machine):
    WRITERS[suffix](sim.data, tmp_path / f"rows.{suffix}")
    with pytest.raises(lgmm.InputError, match=f"rows.{suffix}.* would need at least .* the limit here is"):
        lgmm.fit(FORMULA, tmp_path / f"rows.{suffix}")


def test_an_endless_line_is_refused(tmp_path):
    (tmp_path / "rows.csv.gz").write_bytes(gzip.compress(b"y,x1,x2,center\n" + b"1" * 2**25, 1))
    with pytest.raises(lgmm.InputError, match="has a line of over"):
        lgmm.fit(FORMULA, tmp_path / "rows.csv.gz")


@pytest.mark.parametrize(
    ("formula", "period", "message"),
    [
        ("y ~ factor(code) + (1 | center)", None, "19 columns for 2,400 rows"),
        ("y ~ (1 | center)", "month", "300 units"),
    ],
)
def test_a_model_that_is_too_large_is_refused_before_it_is_fitted(sim, formula, period, message, small_machine):
    rows = sim.data.assign(code=np.arange(2400) % 20, month=np.arange(2400) % 5)
    with pytest.raises(lgmm.InputError, match=f"{message}.* would need at least"):
        lgmm.fit(formula, rows, period=period)


def test_prior_draws_are_bounded_by_the_centres(one):
    with pytest.raises(lgmm.InputError, match="prior_draws .* to 833,333"):
        lgmm.sample_posterior(one, prior_draws=10**6)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory")])
def test_running_out_of_memory_is_explained(error):
    @public
    def work():
        raise error

    with pytest.raises(lgmm.InputError, match=r"work ran out of memory.* \(\w+"):
        work()


def test_a_chain_of_a_thousand_conditions_is_refused_and_the_remedy_works(sim):
    with pytest.raises(lgmm.InputError, match="%in%"):
        lgmm.fit(FORMULA, sim.data, 1, subset=" | ".join(f"center == {j}" for j in range(1000)))
    with pytest.warns(lgmm.AnalysisWarning, match="no row has center equal to 0, 61"):
        fit = lgmm.fit(FORMULA, sim.data, 1, subset=f"center %in% c({', '.join(map(str, range(1000)))})")
    assert len(fit.centers) == 60
