"""What a fit does to the process around it: BLAS threads, memory and the error stream."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bqreg import checks
from bqreg.numerics.progress import Progress


def run(script, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    return json.loads(
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], env=environment)
    )


BLAS = """
import json, threading, threadpoolctl, scipy.linalg, bqreg
from bqreg.numerics.blas import single_threaded_blas
from bqreg.numerics.parallel import run_many

def threads(*_):
    return max(p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas")

def overlap(mine, wait_for, then):
    with single_threaded_blas():
        mine.set(), wait_for.wait()
    then.set()

seen, engel = {"before": threads()}, bqreg.datasets.load("engel")
bqreg.quantreg("foodexp ~ income", engel).fit(seed=0)
seen["after fit"], seen["in workers"] = threads(), max(run_many(threads, range(4), 2))
for _ in range(5):
    bqreg.fit_by("foodexp ~ income", engel, by=engel.index % 4, seed=0, n_jobs=2, draws=100)
seen["after fit_by"] = threads()
first_in, second_in, first_out = (threading.Event() for _ in range(3))
first = threading.Thread(target=overlap, args=(first_in, second_in, first_out))
first.start(), first_in.wait(), overlap(second_in, first_out, threading.Event()), first.join()
seen["after overlap"] = threads()
with threadpoolctl.threadpool_limits(1):
    seen["own limit"] = threads()
print(json.dumps(seen))
"""


def test_blas_has_one_thread_in_workers_and_the_users_own_number_afterwards():
    seen = run(BLAS, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2", MKL_NUM_THREADS="2")
    if seen["before"] < 2:
        pytest.skip("this machine gives BLAS one thread")
    assert seen == dict.fromkeys(seen, 2) | {"in workers": 1, "own limit": 1}


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
        ("4:cpu,memory:/slurm/job_1", "memory/slurm/job_1/memory.limit_in_bytes"),
        ("0::/outside", "memory.max"),
    ],
)
def test_the_memory_limit_of_any_enclosing_cgroup_counts(monkeypatch, membership, file):
    files = {"/proc/self/cgroup": membership + "\n", f"/sys/fs/cgroup/{file}": f"{2**27}\n"}
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.as_posix(), "max\n"))
    assert checks._available_memory() == 2**27


CAPPED = """
import json, resource, numpy as np, bqreg
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
rng, refusals = np.random.default_rng(0), []
data = {"y": rng.normal(size=40_000), "x": rng.normal(size=40_000), "g": np.arange(40_000) % 20_000}
small = {name: column[:200] for name, column in data.items()}
grid = np.linspace(0.01, 0.99, 20_000)
for arguments in (("y ~ C(g)", data), ("y ~ x", data, grid), ("y ~ x", small, grid)):
    try:
        bqreg.quantreg(*arguments).fit(seed=0)
    except bqreg.errors.LimitError as error:
        refusals.append(str(error))
print(json.dumps(refusals))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_too_many_levels_under_a_cap_are_refused_before_any_allocation():
    refusals = run(CAPPED, OPENBLAS_NUM_THREADS="1")
    assert len(refusals) == 3 and all("20,000" in text and "over the limit" in text for text in refusals)


@pytest.mark.parametrize(
    ("is_terminal", "asked", "shown"),
    [(False, None, False), (True, None, True), (False, True, True), (True, False, False)],
)
def test_progress_shows_by_default_only_on_a_terminal(monkeypatch, is_terminal, asked, shown):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("bqreg.numerics.progress._DELAY_SECONDS", 0)
    progress = Progress(asked)
    for _ in range(50):
        progress.report("sampling", 0, 240)
    progress.close()
    assert stream.getvalue().count("0/240") == shown
