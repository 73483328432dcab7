"""Time a fit to Parquet files on two workers of 1.5 GB, against one pass that sums their columns.

    python -m benchmarks.speed.larger_than_memory FOLDER [--millions 5 15 50]

FOLDER gets a file for each million rows, of 80 MB, unless it has them. There are 10 columns with
the intercept, the spread grows with one of them, and the files are sorted by another.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import resident_megabytes
from bqreg.families.partitioned import passes

ROWS = 1_000_000
LEVELS = {"1 level": [0.5], "5 levels": [0.1, 0.25, 0.5, 0.75, 0.9]}


def files(folder, count):
    paths = [folder / f"{number:04}.parquet" for number in range(count)]
    for number, path in enumerate(paths):
        if not path.exists():
            rng = np.random.default_rng(number)
            data = pd.DataFrame({f"x{j}": rng.normal(size=ROWS) for j in range(1, 8)})
            data = data.assign(x8=rng.random(ROWS), x9=(number + np.linspace(0, 1, ROWS)) / 50)
            data.assign(y=1 + data.sum(axis=1) + (0.5 + data.x8) * rng.normal(size=ROWS)).to_parquet(path)
    return paths


def timed(action):
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def reading_seconds(client, data):
    while client.who_has():  # or Dask would hand back the sums that it has not yet released
        time.sleep(0.1)
    return timed(data.sum().compute)[1]


def main():
    import dask.dataframe as dd
    from dask.sizeof import sizeof
    from distributed import Client

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--millions", type=int, nargs="+", default=[5, 15, 50])
    options, table, received, reduce = parser.parse_args(), [], [], passes.reduce

    def measured(*arguments):
        found = reduce(*arguments)
        received.append(sizeof(found.rows) if hasattr(found, "rows") else sizeof(vars(found.kept)))
        return found

    passes.reduce = measured
    options.folder.mkdir(exist_ok=True)
    paths = files(options.folder, max(options.millions))
    settings = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, memory_limit="1.5GB", **settings) as client:
        bqreg.quantreg("y ~ .", dd.read_parquet(paths[:2])).fit(seed=0, progress=False)
        for millions in options.millions:
            data = dd.read_parquet(paths[:millions])
            reading = np.median([reading_seconds(client, data) for _ in range(3)])
            for name, tau in LEVELS.items():
                received.clear()
                Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
                _, seconds = timed(lambda data=data, tau=tau: bqreg.quantreg("y ~ .", data, tau).fit(seed=0))
                row = {"rows": millions * ROWS, "fit": name, "passes": len(received), "seconds": seconds}
                row |= {
                    "reading (s)": reading,
                    "ratio": seconds / reading,
                    "driver (MB)": resident_megabytes("VmHWM"),
                }
                table.append(row | {"received (MB)": sum(received) / 2**20})
    print_table(table)


if __name__ == "__main__":
    main()
