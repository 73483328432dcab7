"""Run the other software that bqreg is compared with."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.helpers.timing import Timed

PEER_SCRIPTS = Path(__file__).with_name("peer_scripts")


def classical_fit(X, y, tau, weights=1.0):
    """The minimiser of the weighted check loss, from SciPy's solver for the dual linear programme."""
    from scipy.optimize import linprog

    limits = np.outer(np.broadcast_to(weights, len(y)), [tau - 1, tau])
    solution = linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=limits, method="highs-ipm")
    return -solution.eqlin.marginals


class PeerMissing(RuntimeError):
    """A peer is not installed. The message says how to get it."""


def add_peer_arguments(parser):
    """Add `--rscript` and `--pymc-python` to a benchmark's argument parser."""
    parser.add_argument(
        "--rscript", default="Rscript", help="an Rscript that has MCMCpack, quantreg and conquer"
    )
    parser.add_argument("--pymc-python", default=sys.executable, help="a Python that has PyMC and nutpie")


def run(command, **environment):
    """Return what `command` prints, or raise with what it wrote to standard error."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=os.environ | environment
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def _require(probe, advice):
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        raise PeerMissing(advice)


def _require_in_r(package, rscript):
    _require(
        [rscript, "-e", f'quit(status = !nzchar(system.file(package = "{package}")))'],
        f"{package} was not found: install R and {package} (Debian: r-cran-{package.lower()}), or pass "
        f"--rscript.",
    )


def point_estimate_in_r(peer, data, tau, repeats, rscript="Rscript"):
    """Median seconds of "pfn" with kernel errors, or of "conquer", for y on the other columns."""
    _require_in_r("quantreg" if peer == "pfn" else peer, rscript)
    with tempfile.TemporaryDirectory() as folder:
        data[["y", *data.columns.drop("y")]].to_numpy().T.tofile(Path(folder) / "data.bin")
        arguments = [folder, len(data), peer, repeats, *np.atleast_1d(tau)]
        return float(run([rscript, PEER_SCRIPTS / "point_estimates.R", *arguments]).split()[-1])


def quantreg_seconds(peer, data, rscript="Rscript"):
    """The seconds of one fit by "crq" or "sfn", as `peer_scripts/survival_and_panels.R` makes it."""
    _require_in_r("quantreg", rscript)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        return float(run([rscript, PEER_SCRIPTS / "survival_and_panels.R", folder, peer]).split()[-1])


def mcmcpack(formula, data, tau=0.5, *, draws=5000, warmup=500, seed=1, rscript="Rscript"):
    """Time one chain of R's `MCMCquantreg`, which fixes the scale at 1, from data frame to draws."""
    _require_in_r("MCMCpack", rscript)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "data.csv", index=False)
        seconds = run([rscript, PEER_SCRIPTS / "mcmcpack.R", folder, formula, tau, draws, warmup, seed])
        return Timed(pd.read_csv(folder / "draws.csv").to_numpy()[None], float(seconds.split()[-1]))


def nutpie(model, arrays, variables, *, draws=1000, warmup=400, chains=4, seed=1, python=sys.executable):
    """Time nutpie on every core, compilation excluded, in the interpreter `python`.

    `model` names a file of `peer_scripts/`, without ".py", whose `build(**arrays)` returns a PyMC model.
    The draws of `variables` come back flattened, side by side.
    """
    _require(
        [python, "-c", "import importlib.metadata as m; m.version('pymc'), m.version('nutpie')"],
        "PyMC with nutpie was not found: pass --pymc-python, or use `make speed`, which installs them.",
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "arrays.npz", **arrays)
        run([python, PEER_SCRIPTS / "run_nutpie.py", folder, model, draws, warmup, chains, seed, *variables])
        with np.load(folder / "draws.npz") as saved:
            return Timed(saved["draws"], float(saved["seconds"]))
