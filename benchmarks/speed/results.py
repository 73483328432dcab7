"""The cost of diagnostics, summaries, prediction intervals and saved files.

python -m benchmarks.speed.results
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import bqreg
from bqreg.numerics.diagnostics import diagnose


def table(rows, generator):
    data = pd.DataFrame(generator.normal(size=(rows, 9)), columns=[f"x{i}" for i in range(9)])
    return data.assign(y=data.sum(axis=1) + generator.normal(size=rows))


def report(task, call, replications):
    """Print the best time, and the memory that one more call adds at its peak."""
    times = []
    for _ in range(replications):
        wall, processor = time.perf_counter(), time.process_time()
        call()
        times.append((time.perf_counter() - wall, time.process_time() - processor))
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    wall, processor = min(times)
    print(f"| {task} | {1000 * wall:,.1f} | {1000 * processor:,.1f} | {peak / 2**20:,.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="new rows to predict")
    parser.add_argument("--replications", type=int, default=20, help="repeats of each quick task")
    options = parser.parse_args()
    generator = np.random.default_rng(0)
    result = bqreg.quantreg("y ~ .", table(10_000, generator)).fit(seed=0)
    draws, new = result.posterior.to_numpy().reshape(4, 1000, 10), table(options.rows, generator)
    result.get_prediction(new[:10]).summary_frame()

    print("| Task, 10 columns and 4 x 1,000 draws | Time (ms) | Processor time (ms) | Peak memory (MB) |")
    print("|---|---:|---:|---:|")
    report("diagnostics", lambda: diagnose(draws), options.replications)
    report("summary, 10,000 rows", lambda: str(result.summary()), options.replications)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.bqreg")
        report("save, 10,000 rows", lambda: result.save(path), options.replications)
        report("load, 10,000 rows", lambda: bqreg.load(path), options.replications)
    report(f"predict, {len(new):,} rows", lambda: result.predict(new), 1)
    report(f"intervals, {len(new):,} rows", lambda: result.get_prediction(new).summary_frame(), 1)


if __name__ == "__main__":
    main()
