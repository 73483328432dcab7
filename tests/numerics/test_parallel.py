import os
import threading
import time

import joblib
import pytest

from bqreg import BqregError, BqregWarning, errors
from bqreg.numerics.chains import Run
from bqreg.numerics.parallel import run_many
from bqreg.numerics.progress import Progress


def test_values_keep_their_order_and_run_at_once_in_this_process():
    both_running = threading.Barrier(2, timeout=10)

    def work(delay):
        both_running.wait()
        time.sleep(delay)
        return delay, os.getpid()

    assert run_many(work, [0.05, 0.0], 2) == [(0.05, os.getpid()), (0.0, os.getpid())]


def test_the_number_of_jobs_may_come_from_joblib():
    with joblib.parallel_config(n_jobs=1):
        assert set(run_many(lambda _: threading.get_ident(), range(4), None)) == {threading.get_ident()}


@pytest.mark.parametrize("n_jobs", [0, -2, 1.5, "all"])
def test_a_bad_number_of_jobs_is_refused(n_jobs):
    with pytest.raises(BqregError, match="n_jobs"):
        run_many(abs, [1], n_jobs)


def test_warnings_come_back_in_order_once_each_and_point_at_the_caller():
    with pytest.warns(BqregWarning) as caught:
        run_many(lambda text: errors.warn("other", text), ["first", "second", "first"], 2)
    assert [(str(w.message), w.filename) for w in caught] == [("first", __file__), ("second", __file__)]


def test_the_bar_counts_the_items(capsys):
    run_many(abs, range(7), 2, Progress(True))
    assert "/7" in capsys.readouterr().err


def test_an_error_stops_the_chains_of_other_threads_even_in_a_nested_call():
    started, ended, done = threading.Event(), threading.Semaphore(0), []

    def chain(start, stop):
        started.set()
        time.sleep(0.01 * (stop - start))
        done.append(stop)

    def sample(_):
        try:
            Run.checked(10, 0, 1, 0, 1, False).advance([chain], 3000)
        finally:
            ended.release()

    def work(fails):
        if not fails:
            return run_many(sample, range(2), 2)
        started.wait(10)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run_many(work, [False, True], 2)
    ended.acquire()
    assert max(done) < 3000
