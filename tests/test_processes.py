"""Fits in the places where people run them: threads, other processes, locked folders and tight memory."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import bqreg
from bqreg.numerics.chains import Run

PACKAGE = Path(bqreg.__file__).parent
TABLES = """
import json, warnings
import numpy as np, pandas as pd
import bqreg

warnings.simplefilter("ignore", bqreg.BqregWarning)
n = 40_000
big = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 3)), columns=["y", "x", "z"])
big = big.assign(y=big.y + big.x, row=np.arange(n), pair=np.arange(n) // 2, half=np.arange(n) % 2)
big = big.assign(unit=big.row // 20, **{f"v{j}": big.x * j for j in range(30)})
small = big[:400]
"""


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def engel_model(formula="foodexp ~ income"):
    return bqreg.quantreg(formula, bqreg.datasets.load("engel"), tau=[0.25, 0.75])


def test_fits_in_two_threads_give_the_draws_of_fits_in_turn():
    shared, both_running = engel_model(), threading.Barrier(2, timeout=600)

    def fits(formula, seed):
        return shared.fit(seed=seed).draws, engel_model(formula).fit("gibbs", seed=seed).draws

    def fits_together(formula, seed):
        both_running.wait()
        return fits(formula, seed)

    calls = ["log(foodexp) ~ log(income)", "foodexp ~ scale(income)"], [1, 2]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fits_together, *calls))
    for found, expected in zip(together, map(fits, *calls)):
        pd.testing.assert_frame_equal(pd.concat(found), pd.concat(expected), check_exact=True)


def test_a_model_goes_to_a_spawned_process_and_its_result_comes_back():
    model, seed = engel_model(), Run.checked(seed=0).seed  # this carries --seed-shift to the other process
    here = model.fit(seed=0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(model.fit, seed=seed).result()
    pd.testing.assert_frame_equal(there.draws, here.draws, check_exact=True)
    assert str(there.summary()) == str(here.summary())


def test_an_install_where_nothing_can_be_written_fits(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "bqreg", ignore=shutil.ignore_patterns("__pycache__"))
    bqreg.datasets.load("engel").to_csv(tmp_path / "engel.csv", index=False)
    # Permissions do not stop root. A file in the place of each cache folder stops everyone.
    for module in list(copy.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    home = str(copy / "__pycache__" / "home")
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR"], home)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    done = run_python(
        "import bqreg, pandas\n"
        "result = bqreg.quantreg('foodexp ~ income', pandas.read_csv('engel.csv')).fit(seed=0)\n"
        "print(bqreg.__file__, result.params['income'], sep='\\n')",
        cwd=tmp_path,
        env=os.environ | blocked,
    )
    location, slope = done.stdout.splitlines()
    assert Path(location).parent.samefile(copy)
    assert float(slope) == pytest.approx(0.5565, abs=0.003)  # by quadrature
    assert "compiling" in done.stderr
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


OVER_A_LIMIT = {
    "long formula": "bqreg.quantreg('y ~ ' + 'x + ' * 30_000 + 'z', small)",
    "deep formula": "bqreg.quantreg('y ~ ' + '(' * 60 + 'x' + ')' * 60, small)",
    "interactions": "bqreg.quantreg('y ~ (' + '+'.join(f'v{j}' for j in range(30)) + ')**15', big)",
    "dummies": "bqreg.quantreg('y ~ C(pair)', big)",
    "spline": "bqreg.quantreg('y ~ bs(x, df=20_000)', big)",
    "smooths": "bqreg.quantreg('y ~ s(x, k=50, by=C(unit))', big)",
    "draws": "bqreg.quantreg('y ~ x', big).fit(draws=10**8)",
    "chains": "bqreg.quantreg('y ~ x', big).fit(chains=10**6)",
    "group effects": "bqreg.quantreg('y ~ x + (1 | pair)', big, tau=np.arange(1, 20) / 20).fit()",
    "empirical draws": "bqreg.quantreg('y ~ x', small, likelihood='empirical').fit(draws=10**8)",
    "directions": "bqreg.quantreg('cbind(y, z) ~ 1', small, tau=0.2, directions=10**8).fit()",
    "latent draws": "bqreg.latent_quantreg('y ~ x', small, group='unit').fit(draws=10**8)",
    "draws by group": "bqreg.fit_by('y ~ x', big, by='half', draws=10**8)",
}


@pytest.fixture(scope="module")
def refusals():
    """Each call's exception and what caused it, in one process that may use 2 GB."""
    engel_model().fit(seed=0)
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
{TABLES}
bqreg.fit_by("y ~ bs(x)", small, by="half", seed=0)

outcomes = {{}}
for name, call in {OVER_A_LIMIT!r}.items():
    outcomes[name] = None, None
    try:
        eval(call)
    except Exception as error:
        outcomes[name] = f"{{type(error).__name__}}: {{error}}", repr(error.__cause__)
print(json.dumps(outcomes))
"""
    # The cap counts address space, which Arrow's allocator (1 GB) and each thread's arena reserve unused.
    frugal = {"ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "2"}
    return json.loads(run_python(code, cwd=PACKAGE.parent, env=os.environ | frugal).stdout)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("name", OVER_A_LIMIT)
def test_a_limit_refuses_before_the_memory_runs_out(refusals, name):
    raised, cause = refusals[name]
    assert str(raised).startswith("LimitError"), raised
    assert "MemoryError" not in cause


LONG_FITS = {
    "default": "bqreg.quantreg('y ~ x', data).fit",
    "groups": "bqreg.quantreg('y ~ x + (1 | unit)', data).fit",
    "empirical": "bqreg.quantreg('y ~ x', data, likelihood='empirical').fit",
    "directions": "bqreg.quantreg('cbind(y, z) ~ 1', data, tau=0.2).fit",
    "latent": "bqreg.latent_quantreg('y ~ x', data, group='unit').fit",
    "fit_by": "lambda **options: bqreg.fit_by('y ~ x', data, by='half', n_jobs=2, **options)",
}


@pytest.fixture(scope="module")
def interruptions():
    """For each fit, how many slices of its chains began after Ctrl-C. Left alone, it would run thousands."""
    code = f"""
{TABLES}
import itertools, os, signal, threading
from bqreg.numerics.chains import Run
from bqreg.numerics.schedule import Schedule
signal.signal(signal.SIGINT, signal.default_int_handler)
run_slice, advance, running, changed = Schedule.run_slice, Run.advance, set(), threading.Condition()

def counted_slice(schedule):
    if slices is not None and schedule.left > 20_000 and next(slices) == 0:
        os.kill(os.getpid(), signal.SIGINT)
    return run_slice(schedule)

def watched_advance(*arguments, **options):
    running.add(token := object())
    try:
        return advance(*arguments, **options)
    finally:
        with changed:
            running.remove(token)
            changed.notify_all()

Schedule.run_slice, Run.advance, outcomes = counted_slice, watched_advance, {{}}
for name, call in {LONG_FITS!r}.items():
    data, slices = small, None
    eval(call)(draws=10, warmup=10, seed=0)  # loads the kernels
    data, slices = big[:10_000], itertools.count(-12)
    try:
        eval(call)(warmup=2_000_000 if name in ("default", "fit_by") else 200_000, seed=0)
    except KeyboardInterrupt:
        with changed:
            changed.wait_for(lambda: not running)
        outcomes[name] = next(slices)
print(json.dumps(outcomes))
"""
    return json.loads(run_python(code, cwd=PACKAGE.parent).stdout)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("name", LONG_FITS)
def test_ctrl_c_stops_a_long_fit_and_its_threads(interruptions, name):
    assert 0 < interruptions[name] < 50


def test_the_run_that_compiles_draws_what_later_runs_draw(tmp_path):
    code = """
import bqreg
print(bqreg.quantreg("foodexp ~ income", bqreg.datasets.load("engel")).fit(seed=0).draws.sum().tolist())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (run_python(code, cwd=PACKAGE.parent, env=environment) for _ in range(2))
    assert "compiling" in first.stderr
    assert "compiling" not in second.stderr
    assert first.stdout == second.stdout


def test_the_compile_command_leaves_nothing_for_a_linear_fit_to_compile(tmp_path):
    from bqreg import compile as command

    empty = {"cwd": PACKAGE.parent, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    filling = run_python("from bqreg import compile; compile.main(['linear'])", **empty)
    assert filling.stdout.startswith("linear: ")
    fit = "bqreg.quantreg('foodexp ~ income', bqreg.datasets.load('engel'), [0.1, 0.5]).fit(seed=0)"
    later = run_python(f"import bqreg; {fit}.get_prediction().summary_frame()", **empty)
    assert "compiling" not in later.stderr
    with pytest.raises(SystemExit):
        command.main(["lineal"])
