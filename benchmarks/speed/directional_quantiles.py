"""Time all 96 posteriors of Project STAR against the time that MCMCpack needs for one of them."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.peers import PeerMissing, add_peer_arguments, mcmcpack
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import Timed, median_time

LEVELS = [0.05, 0.2, 0.4]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_peer_arguments(parser)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Many responses lie exactly", bqreg.BqregWarning)
    star = bqreg.datasets.load("star").dropna(subset=["math", "read"])
    star = star[star.class_type != "regular+aide"]

    rows = []
    for name, scale in (("σ estimated", None), ("σ = 1", 1.0)):

        def call(scale=scale):
            model = bqreg.quantreg("cbind(math, read) ~ 1", star, LEVELS, scale=scale)
            result = model.fit(seed=0, progress=False)
            result.summary()
            return result

        result, seconds = median_time(call)
        ess = Timed(result.posterior.to_numpy().reshape(4, 1000, -1), seconds).ess
        rows.append({"fit": f"bqreg, {name}: all 96, to the summary", "worst ESS": ess, "seconds": seconds})

    # MCMCpack gets the direction (1, 1)/√2 with centred columns, at each level.
    y = star[["math", "read"]].to_numpy(float)
    rotated = pd.DataFrame(
        (y - y.mean(axis=0)) @ np.array([[1, 1], [1, -1]]) / 2**0.5, columns=["along", "across"]
    )
    for tau in LEVELS:
        try:
            peer = mcmcpack("along ~ across", rotated, tau, draws=10_000, rscript=arguments.rscript)
        except PeerMissing as error:
            print(f"{error}\n")
            break
        name = f"MCMCpack: one at τ = {tau}, scaled from an ESS of {peer.ess:.0f}"
        rows.append({"fit": name, "worst ESS": ess, "seconds": ess / peer.ess_per_second})
    print_table(rows, f"Project STAR: {len(star):,} rows, 32 directions, 3 levels")


if __name__ == "__main__":
    main()
