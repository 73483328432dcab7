"""How chains are dealt out to threads."""

import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bqreg.numerics.chains import Run


def run_on(n_jobs):
    return Run.checked(10, 0, 1, 0, n_jobs, False)


def test_only_the_seed_shift_option_moves_a_seed_from_its_numpy_stream(request):
    run = Run.checked(seed=5)
    first = run.generator().random()
    assert (first != np.random.default_rng(5).random()) == bool(request.config.getoption("seed_shift"))
    assert first == Run.checked(10, 0, 1, 5).generator().random()
    assert first == Run.checked(seed=run.seed).generator().random()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 5), st.integers(0, 60), st.integers(1, 4))
def test_each_chain_runs_every_iteration_once_and_in_order(count, iterations, n_jobs):
    seen, threads = [[] for _ in range(count)], set()

    def chain(number):
        def advance(start, stop):
            time.sleep(2e-4 * (stop - start))
            seen[number].extend(range(start, stop))
            threads.add(threading.current_thread())

        return advance

    run_on(n_jobs).advance([chain(number) for number in range(count)], iterations)
    assert seen == [list(range(iterations))] * count
    assert len(threads) <= n_jobs
    assert not any(thread.is_alive() for thread in threads - {threading.current_thread()})


def test_shared_items_run_at_once():
    barrier = threading.Barrier(3, timeout=20)
    arrivals = []
    run_on(3).share(lambda item: arrivals.append((item, barrier.wait())), "abc", "waiting")
    assert sorted(item for item, _ in arrivals) == ["a", "b", "c"]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_any_thread_ends_the_run(in_caller):
    caller = threading.current_thread()

    def advance(start, stop):
        time.sleep(1e-3 * (stop - start))
        if start > 40 and (threading.current_thread() is caller) == in_caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run_on(2).advance([advance] * 2, 20_000)
