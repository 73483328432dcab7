"""The workers' compensation model of Sriram, Ramamoorthi and Ghosh, section 4.2.

Needs --data: Klugman's table (`WorkersComp` in R's insuranceData) as CSV, with the columns risk_class,
payroll and loss.
"""

import argparse
import time

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table

FORMULA = "I(loss / payroll) ~ s(log(payroll)) + shared(1 | risk_class)"
LEVELS = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data")
    path = parser.parse_args().data
    if path is None:
        print("Left out: this study needs --data.\n")
        return
    data, began = pd.read_csv(path).query("payroll > 0"), time.perf_counter()
    result = bqreg.quantreg(FORMULA, data, LEVELS).fit(seed=0, progress=False)
    seconds, parameters = time.perf_counter() - began, result.tidy().groupby("tau")
    table = {
        "share below": np.mean(result.resid <= 0, axis=0).to_numpy(),
        "edf": result.edf.iloc[0].to_numpy(),
        "least ESS": parameters[["ess_bulk", "ess_tail"]].min().min(axis=1),
        "worst R-hat": parameters["r_hat"].max().map("{:.3f}".format),
    }
    print_table(pd.DataFrame(table), f"`{FORMULA}`, in {seconds:.0f} s")


if __name__ == "__main__":
    main()
