"""Time survival fits beside quantreg's `crq`, and absorbed effects beside its `sfn`, in one run.

    python -m benchmarks.survival_and_panels_speed [--rscript RSCRIPT]

`crq` is timed with its default bootstrap at the quartiles. `sfn` gives a point estimate only.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import bqreg
from benchmarks import common, panels, survival
from benchmarks.speed import resident_megabytes


def fit_survival(data):
    return bqreg.quantreg("Surv(time, event) ~ x + d", data, survival.LEVELS).fit(seed=0, progress=False)


def fit_panel(data, method):
    bqreg.quantreg("y ~ x | g", data[:2000], 0.25).fit(method, seed=0, progress=False)
    began = time.perf_counter()
    bqreg.quantreg("y ~ x | g", data, 0.25).fit(method, seed=0, progress=False).summary()
    return time.perf_counter() - began, resident_megabytes("VmHWM")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_peer_arguments(parser)
    rscript, rng, table = parser.parse_args().rscript, np.random.default_rng(0), []
    for rows in (500, 2000, 10_000):
        data = survival.times(rng, rows, "", survival.shift_for(0.35, "")).astype({"event": int})
        ours, theirs = (
            common.median_time(partial(fit_survival, data), 3)[1],
            common.quantreg_seconds("crq", data, rscript),
        )
        table.append({"rows": rows, "bqreg (s)": ours, "crq (s)": theirs, "bqreg's lead (×)": theirs / ours})
    common.print_table(table, "Survival, at three levels")
    table = []
    for groups in (2000, 20_000):
        data = panels.panel(rng, groups, 10, panels.ERRORS["normal"])
        row = {"rows": len(data), "groups": groups}
        for method in ("auto", "vb"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row[f"{method} (s)"], row[f"{method}, peak (MB)"] = pool.submit(
                    fit_panel, data, method
                ).result()
        table.append(row | {"sfn (s)": common.quantreg_seconds("sfn", data, rscript)})
    common.print_table(table, "Absorbed effects, at τ = 0.25")


if __name__ == "__main__":
    main()
