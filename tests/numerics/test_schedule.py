"""Slices of a chain are short, which is what lets Ctrl-C stop a fit."""

from types import SimpleNamespace

import pytest

from bqreg.numerics import schedule


@pytest.mark.parametrize("pace", [1e-5, 1e-3, 0.03])
def test_slices_grow_to_their_limit_and_no_further(monkeypatch, pace):
    seconds = []
    monkeypatch.setattr(schedule, "time", SimpleNamespace(perf_counter=lambda: sum(seconds)))
    chain = schedule.Schedule([lambda start, stop: seconds.append(pace * (stop - start))], int(3 / pace), 1)
    while chain.run_slice():
        pass
    assert sum(seconds) == pytest.approx(3, rel=0.01)
    assert schedule.SLICE_SECONDS / 2 < max(seconds) <= schedule.SLICE_SECONDS * 1.001
