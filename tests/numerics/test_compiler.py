"""The settings under which kernels run: plain numba, bounds checks, no compiler, and numba's version."""

import os
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import bqreg
from bqreg.numerics.compiler import FIRST_UNTESTED_NUMBA
from bqreg.numerics.dense import dot

ROOT = Path(bqreg.__file__).parent.parent

# Each operation, with the last index at which it stays inside its arrays.
BOUNDS = """
import sys
import numpy as np
from bqreg.numerics import strips
from bqreg.numerics.compiler import kernel
from bqreg.numerics.lanes import *

@kernel
def access(operation, i, flat, matrix, positions):
    if operation == 0: total(load(flat, i))
    if operation == 1: total(load_run(flat, i))
    if operation == 2: total(load_block(flat, i))
    if operation == 3: store(flat, i, repeat(1.0))
    if operation == 4: store(flat, i, load_run(flat, 0))
    if operation == 5: total(load(matrix, (0, i)))
    if operation == 6: total(load(matrix, (i, 0)))
    if operation == 7: total(look_up(flat, positions, i))
    if operation == 8: total(look_up_runs(flat, positions, 0, matrix, (i, 0)))
    positions[7] = i
    if operation == 9: total(look_up(flat, positions, 0))
    if operation == 10: put(flat, positions, 0, repeat(1.0))
    if operation == 11: total(look_up_runs(flat, positions, 0, matrix, (0, 0)))

def is_refused(function, *arguments):
    try:
        function(*arguments)
    except IndexError:
        return True
    return False

for operation, last in enumerate([62, 66, 6, 62, 66, 8, 4, 2, 3, 69, 69, 66]):
    found = [
        is_refused(access, operation, i, np.zeros(70), np.zeros((5, 16)), np.zeros(10, np.uint32))
        for i in (-1, 0, last, last + 1)
    ]
    assert found == [True, False, False, True], (operation, found)
assert is_refused(strips.multiply, strips.Strips.of(np.ones((2, 3))), np.ones(3), np.zeros(2))
print("bqreg.numerics.translation" in sys.modules)
"""


def run_python(code, **settings):
    command, environment = [sys.executable, "-c", code], os.environ | settings
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("plain", ["0", "1"])
def test_lanes_check_their_bounds_with_and_without_the_translation(plain, tmp_path):
    done = run_python(BOUNDS, BQREG_PLAIN_NUMBA=plain, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr
    if plain == "1":
        assert done.stdout.strip() == "False"


def test_a_fit_without_the_compiler_names_the_setting():
    code = "import bqreg; bqreg.quantreg('foodexp ~ income', bqreg.datasets.load('engel')).fit()"
    last_line = run_python(code, NUMBA_DISABLE_JIT="1").stderr.splitlines()[-1]
    assert last_line.startswith("bqreg.errors.BqregError") and "NUMBA_DISABLE_JIT" in last_line


def test_the_package_requires_a_numba_that_has_been_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (requirement,) = (line for line in project["dependencies"] if line.startswith("numba"))
    assert requirement.endswith(",<{}.{}".format(*FIRST_UNTESTED_NUMBA))


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(dot)) is dot
