"""CPU time and peak memory of turning a formula and a DataFrame into a design."""

import argparse
import time
import timeit
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from bqreg.formula import build

CASES = [
    (2_000, "y ~ x1 + x2"),
    (1_000_000, "y ~ . - g"),
    (200_000, "y ~ x1 + x2 + (1 + x1 | g)"),
    (200_000, "y ~ s(x1)"),
]


def main() -> None:
    """Print one row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=5)
    replications = parser.parse_args().replications
    rng = np.random.default_rng(0)
    print("| Formula | Design | CPU time (ms) | Peak memory / design |\n|---|---|---|---|")
    for rows, formula in CASES:
        data = pd.DataFrame({name: rng.normal(size=rows) for name in ["y", *(f"x{j}" for j in range(1, 10))]})
        data["g"] = rng.integers(0, rows // 20, rows)
        call = partial(build, formula, data)
        seconds = min(timeit.repeat(call, timer=time.process_time, repeat=replications, number=1))
        tracemalloc.start()
        X = call().design.X
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        shown = formula.replace("|", "\\|")
        print(f"| `{shown}` | {rows:,} × {X.shape[1]} | {seconds * 1e3:,.1f} | {peak / X.nbytes:.1f} |")


if __name__ == "__main__":
    main()
