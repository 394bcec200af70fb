import threading

from lgmm_ppl.support.threads import side_thread, thread_map


def test_work_within_a_workers_side_thread_stays_there():
    """On the pool, it would wait for ever once every worker was waiting for its own side thread."""

    def within():
        return set(thread_map(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}

    def work(is_wanted):
        with side_thread() as aside:
            return not is_wanted or aside.submit(within).result()

    assert all(thread_map(work, [True, False]))
