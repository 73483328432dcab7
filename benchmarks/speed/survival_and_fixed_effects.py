"""Time survival fits beside quantreg's `crq`, and absorbed effects beside its `sfn`, in one run.

    python -m benchmarks.speed.survival_and_fixed_effects [--survival-rows N ...] [--rscript RSCRIPT]

`crq` is timed with its default bootstrap at the quartiles. `sfn` gives a point estimate only.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import bqreg
from benchmarks.coverage import fixed_effects
from benchmarks.helpers import peers
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import median_time, resident_megabytes
from benchmarks.models import survival


def fit_survival(data):
    return bqreg.quantreg("Surv(time, event) ~ x + d", data, survival.LEVELS).fit(seed=0, progress=False)


def fit_panel(data, method):
    bqreg.quantreg("y ~ x | g", data[:2000], 0.25).fit(method, seed=0, progress=False)
    began = time.perf_counter()
    bqreg.quantreg("y ~ x | g", data, 0.25).fit(method, seed=0, progress=False).summary()
    return time.perf_counter() - began, resident_megabytes("VmHWM")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    peers.add_peer_arguments(parser)
    parser.add_argument(
        "--survival-rows",
        type=int,
        nargs="+",
        default=[500, 2000, 10_000],
        help="crq takes minutes at 10,000",
    )
    options = parser.parse_args()
    rscript, rng, table = options.rscript, np.random.default_rng(0), []
    for rows in options.survival_rows:
        data = survival.times(rng, rows, "", survival.shift_for(0.35, "")).astype({"event": int})
        ours, theirs = (
            median_time(partial(fit_survival, data), 3)[1],
            peers.quantreg_seconds("crq", data, rscript),
        )
        table.append({"rows": rows, "bqreg (s)": ours, "crq (s)": theirs, "bqreg's lead (×)": theirs / ours})
    print_table(table, "Survival, at three levels")
    table = []
    for groups in (2000, 20_000):
        data = fixed_effects.panel(rng, groups, 10, fixed_effects.ERRORS["normal"])
        row = {"rows": len(data), "groups": groups}
        for method in ("auto", "vb"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row[f"{method} (s)"], row[f"{method}, peak (MB)"] = pool.submit(
                    fit_panel, data, method
                ).result()
        table.append(row | {"sfn (s)": peers.quantreg_seconds("sfn", data, rscript)})
    print_table(table, "Absorbed effects, at τ = 0.25")


if __name__ == "__main__":
    main()
