"""How often the default 95% intervals of a single-index model hold the truth."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

import bqreg
from benchmarks.helpers.tables import print_table

ROWS, NOISE, INDEX = 400, 0.4, np.array([2, -1, 2]) / 3
CURVES = {"u + sin(2u)": lambda u: u + np.sin(2 * u), "u²/2": lambda u: u * u / 2}


def replicate(rng, curve, tau):
    x = rng.normal(size=(ROWS, 3))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(z=x[:, 0] + rng.normal(size=ROWS))
    centre = curve(x @ INDEX) + data.z
    data["y"] = centre + NOISE * rng.normal(size=ROWS)
    result = bqreg.quantreg("y ~ z + si(x1, x2, x3)", data, tau).fit(draws=250, seed=rng, progress=False)

    def covers(interval, truth):
        return np.mean((interval["lower"] <= truth) & (truth <= interval["upper"]))

    return {
        "index": covers(result.index_conf_int(), INDEX),
        "slope of z": covers(result.conf_int().loc["z"], 1),
        "quantiles": covers(
            result.get_prediction(data[:50]).summary_frame(), centre[:50] + NOISE * ndtri(tau)
        ),
        "error of the index, degrees": np.degrees(np.arccos(result.index_params @ INDEX)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    count = parser.parse_args().replications
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    table = [
        {"curve": name, "tau": tau}
        | pd.DataFrame([replicate(np.random.default_rng(r), curve, tau) for r in range(count)])
        .mean()
        .to_dict()
        for name, curve in CURVES.items()
        for tau in (0.5, 0.9)
    ]
    print_table(table, f"Coverage, {count} data sets of {ROWS} rows")


if __name__ == "__main__":
    main()
