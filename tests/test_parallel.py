import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import lgmm_ppl as lgmm
from inference import size
from lgmm_ppl.cli import main
from models import paper

QUICK = {"bootstrap": 24, "alpha": None, "starts": 5, "taus": [0.5]}


@pytest.fixture(scope="module")
def own(sim):
    """A fit whose model no worker could import by name."""
    return lgmm.fit(sim.formula, sim.data, 1, model=lambda data, components: paper.model(data, components))


@pytest.fixture(scope="module")
def expected(own):
    return lgmm.order_test(own, **QUICK).bootstrap_statistics


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool", [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))]
)
def test_executors_give_the_same_replicates(own, expected, pool):
    with pool() as executor:
        np.testing.assert_allclose(
            lgmm.order_test(own, executor=executor, **QUICK).bootstrap_statistics, expected, atol=1e-9
        )
        there, here = (lgmm.bootstrap(own, lambda new: new.refit().loglik, 5, executor=e) for e in (executor, None))
        np.testing.assert_allclose(there, here, atol=1e-9)


def test_a_forking_pool_is_refused(one):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(lgmm.InputError, match="spawn"),
    ):
        lgmm.order_test(one, bootstrap=2, executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(sim, own, expected, tmp_path):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        killed = []

        def kill_a_busy_worker():
            for _ in range(1200):
                if busy := [w for w, tasks in client.processing().items() if any("run" in str(task) for task in tasks)]:
                    nanny = next(n for n in cluster.workers.values() if n.worker_address == busy[0])
                    client.sync(nanny.process.process.kill)
                    return killed.append(busy[0])
                time.sleep(0.05)
            return None

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        statistics = lgmm.order_test(own, executor=client, **QUICK).bootstrap_statistics
        killer.join()
        assert killed and killed[0] not in client.scheduler_info()["workers"]
        np.testing.assert_allclose(statistics, expected, atol=1e-9)

        there, here = (lgmm.power(own, replicates=2, executor=e).rules for e in (client, None))
        assert there.equals(here)
        study = lgmm.sensitivity(sim.formula, sim.data, {"one": {"components": 1}}, executor=client)
        assert study.fits.loc["one", "loglik"] == pytest.approx(own.loglik)
        there, here = (
            size.STUDY.run(tmp_path / str(i), cases=["T1-50"], quick=True, executor=e)
            for i, e in enumerate((client, None))
        )
        assert there.equals(here)
        sim.data.to_csv(tmp_path / "rows.csv")
        arguments = ["--formula", sim.formula, "--out", str(tmp_path), "--no-posterior", "--max-components", "1"]
        assert main(["analyze", str(tmp_path / "rows.csv"), *arguments, "--scheduler", cluster.scheduler_address]) == 0
