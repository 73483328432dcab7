"""Time a frontier of the size of Sriram, Ramamoorthi and Ghosh's hospital study, beside PyMC with nutpie.

The data are simulated: 382 firms over 5 years, with 37 translog terms in variables centred at their means.
bqreg is timed from DataFrame to result; nutpie from its compiled model to its draws,
with exponential inefficiency.
"""

import argparse
import itertools

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.peers import PeerMissing, add_peer_arguments, nutpie
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import Timed, median_time


def hospitals(seed=0, firms=382, years=5):
    """A table with the response `cost`, the column `firm`, and the 37 terms."""
    rng = np.random.default_rng(seed)
    firm, year = np.repeat(np.arange(firms), years), np.tile(np.arange(years) - years // 2, firms)
    # Five outputs, a wage index and capital: each is mostly a firm's size and habit, and changes little.
    loading = np.array([0.7, 0.7, 0.6, 0.6, 0.1, 0.05, 0.7])
    habit = np.array([0.25, 0.25, 0.2, 0.5, 0.1, 0.15, 0.4])
    logs = (rng.normal(size=(firms, 1)) * loading + rng.normal(size=(firms, 7)) * habit)[firm]
    logs += 0.3 * habit * rng.normal(size=logs.shape)
    logs = dict(zip(["y1", "y2", "y3", "y4", "y5", "p", "k"], (logs - logs.mean(axis=0)).T))
    terms = logs | {
        f"{a}_{b}": logs[a] * logs[b] for a, b in itertools.combinations_with_replacement(logs, 2)
    }
    terms = pd.DataFrame(terms | {"t": year, "t_t": year**2})
    gamma = np.concatenate([[0.3, 0.3, 0.15, 0.05, 0.6, 0.7, 0.15], rng.normal(0, 0.03, 28), [0.08, -0.005]])
    cost = 16 + terms @ gamma + rng.exponential(0.18, firms)[firm] + rng.normal(0, 0.06, len(firm))
    return terms.assign(cost=cost, firm=firm), list(terms)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-draws", type=int, default=1000, help="nutpie's draws per chain")
    add_peer_arguments(parser)
    options = parser.parse_args()
    data, terms = hospitals()

    def fit():
        return bqreg.frontier("cost ~ " + " + ".join(terms), data, firm="firm").fit(seed=1, progress=False)

    result, seconds = median_time(fit)
    noise = result.variance_draws[["noise_sd"]]
    timed = {"bqreg": Timed(result.posterior.join(noise).to_numpy().reshape(4, 1000, -1), seconds)}
    arrays = {
        "X": np.column_stack([np.ones(len(data)), data[terms]]),
        "y": data["cost"] - data["cost"].mean(),
        "firm": data["firm"],
    }
    try:
        timed["PyMC + nutpie"] = nutpie(
            "frontier",
            arrays,
            ["gamma", "noise"],
            draws=options.peer_draws,
            warmup=1000,
            python=options.pymc_python,
        )
    except PeerMissing as missing:
        print(missing, end="\n\n")
    rows = [
        {
            "sampler": name,
            "seconds": run.seconds,
            "least ESS of γ and ν": run.ess,
            "ESS a second": run.ess_per_second,
            "bqreg is faster by": timed["bqreg"].ess_per_second / run.ess_per_second,
        }
        for name, run in timed.items()
    ]
    print_table(rows, "A frontier of 382 firms × 5 years with 37 terms")


if __name__ == "__main__":
    main()
