"""Settings for the tests and the doctests, made before NumPy and matplotlib are imported."""

import functools
import inspect
import os
import sys
from dataclasses import replace

import pytest

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"


def pytest_addoption(parser):
    parser.addoption(
        "--seed-shift",
        type=int,
        default=0,
        metavar="N",
        help="give every fit with a fixed seed another random stream, one for each N > 0",
    )


def pytest_configure(config):
    shift = config.getoption("seed_shift")
    if shift < 0:
        raise pytest.UsageError("--seed-shift must not be negative")
    if shift:
        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        shift_seeds(patch, shift)


def pytest_report_header(config):
    return f"seed shift: {config.getoption('seed_shift')}"


def shift_seeds(patch, shift):
    """Shift each seed in `Run.checked`, where it becomes a `SeedSequence`.

    A `SeedSequence` is left alone: it is how a workflow hands a shifted seed to its fits, which must draw the
    same here as in a worker process that has no such patch.
    """
    import numpy as np

    from bqreg.numerics.chains import Run

    checked = Run.checked.__func__
    signature = inspect.signature(checked)

    @functools.wraps(checked)
    def shifted(*arguments, **options):
        run = checked(*arguments, **options)
        if isinstance(signature.bind(*arguments, **options).arguments.get("seed"), np.random.SeedSequence):
            return run
        # The high bits keep seed 0 under shift 1 apart from seed 1 under shift 0.
        return replace(run, seed=np.random.SeedSequence(run.seed.entropy + (shift << 64)))

    patch.setattr(Run, "checked", classmethod(shifted))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
