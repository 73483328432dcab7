"""Tables 1-6 of Guggisberg, "A Bayesian Approach to Multiple-Output Quantile Regression", beside ours."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bqreg
from benchmarks.helpers.tables import print_table

TAU = 0.2
DIRECTIONS = np.array([[2**-0.5, 2**-0.5], [0.0, 1.0]])
NAMES = ("(1, 1)/√2", "(0, 1)")
SYMBOLS = {"Intercept": "α", "perp[1]": "β_y", "x": "β_x"}
SIZES = (100, 1000, 10_000)
SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
TRIANGLE = np.array([[-1 / 2, -(12**-0.5)], [1 / 2, -(12**-0.5)], [0, 3**-0.5]])
NORMAL = np.array([[1, 1.5], [1.5, 9]])
REGRESSION = np.array([[1, 1.5, 0], [1.5, 17, 6], [0, 6, 4]])  # the covariance of (y1, y2, x) in process 4
GIVEN_X = np.array([[1, 1.5], [1.5, 8]])

# The paper's figures by (direction, term): for each process in Table 1, and also by size in the others.
PAPER_VALUES = {
    (0, "Intercept"): [-0.26, -0.20, -1.17, -1.16],
    (0, "perp[1]"): [0.00, 0.44, -1.14, -1.17],
    (0, "x"): [None, None, None, -0.18],
    (1, "Intercept"): [-0.30, -0.20, -2.19, -2.02],
    (1, "perp[1]"): [0.00, 0.00, 1.50, 1.50],
    (1, "x"): [None, None, None, 1.50],
}
PAPER_RMSE = {
    (0, "Intercept"): [
        [0.057, 0.0149, 0.0043],
        [0.0441, 0.0119, 0.00366],
        [0.22, 0.068, 0.0197],
        [0.183, 0.0539, 0.0185],
    ],
    (0, "perp[1]"): [
        [0.0963, 0.0363, 0.0119],
        [0.279, 0.0658, 0.0178],
        [0.0961, 0.0315, 0.0107],
        [0.108, 0.0315, 0.0106],
    ],
    (0, "x"): [None, None, None, [0.158, 0.0486, 0.0148]],
    (1, "Intercept"): [
        [0.0357, 0.0125, 0.00423],
        [0.0223, 0.00559, 0.0021],
        [0.347, 0.115, 0.0327],
        [0.294, 0.113, 0.0336],
    ],
    (1, "perp[1]"): [
        [0.116, 0.0396, 0.0137],
        [0.0703, 0.0161, 0.00673],
        [0.394, 0.118, 0.042],
        [0.278, 0.117, 0.0313],
    ],
    (1, "x"): [None, None, None, [0.149, 0.0582, 0.0183]],
}
PAPER_COVERAGE = {
    (0, "Intercept"): [[96.0, 96.3, 91.0], [95.0, 95.0, 94.7], [96.7, 94.0, 96.7]],
    (0, "perp[1]"): [[81.0, 90.7, 93.3], [100, 96.7, 95.3], [95.3, 96.0, 93.7]],
    (1, "Intercept"): [[100, 96.0, 93.0], [100, 96.3, 96.3], [93.7, 95.3, 95.7]],
    (1, "perp[1]"): [[100, 97.8, 92.7], [98.7, 97.0, 96.0], [93.7, 93.3, 95.0]],
}
PAPER_LOCAL_RMSE = {
    (0, "Intercept"): [0.29, 0.071, 0.0286],
    (0, "perp[1]"): [0.0879, 0.0335, 0.0153],
    (1, "Intercept"): [0.678, 0.304, 0.133],
    (1, "perp[1]"): [0.322, 0.129, 0.0504],
}


def simulate(process, n, rng):
    """Rows of one of the four processes. The fourth also has z2 = y2 - x."""
    if process == 4:
        table = pd.DataFrame(rng.multivariate_normal(np.zeros(3), REGRESSION, n), columns=["y1", "y2", "x"])
        return table.assign(z2=table.y2 - table.x)
    if process == 3:
        y = rng.multivariate_normal(np.zeros(2), NORMAL, n)
    else:
        y = rng.uniform(-0.5, 0.5, (n, 2)) if process == 1 else rng.dirichlet(np.ones(3), n) @ TRIANGLE
    return pd.DataFrame(y, columns=["y1", "y2"])


def normal_truth(u, cov, mean=0.0):
    """(α, β_y, β_x) for jointly normal variables: least squares, with the intercept at the quantile."""
    rotation = np.eye(len(cov))
    rotation[:2, :2] = [u, [u[1], -u[0]]]
    cov, mean = rotation @ cov @ rotation.T, rotation @ (mean + np.zeros(len(cov)))
    slopes = np.linalg.solve(cov[1:, 1:], cov[1:, 0])
    sd = np.sqrt(cov[0, 0] - slopes @ cov[1:, 0])
    return [mean[0] - slopes @ mean[1:] + stats.norm.ppf(TAU) * sd, *slopes]


def polygon_truth(u, corners):
    """(α, β_y) for uniform data on a polygon centred at zero, from the exact subgradient conditions."""
    points = corners @ np.array([u, [u[1], -u[0]]]).T

    def moments(ring):
        after = np.roll(ring, -1, axis=0)
        cross = ring[:, 0] * after[:, 1] - ring[:, 1] * after[:, 0]
        return np.array([cross.sum() / 2, cross @ (ring + after)[:, 1] / 6])

    def conditions(theta):
        heights, below = points[:, 0] - theta[0] - theta[1] * points[:, 1], []
        for i in range(len(points)):
            if heights[i - 1] * heights[i] < 0:
                below.append(
                    points[i] + (points[i - 1] - points[i]) * heights[i] / (heights[i] - heights[i - 1])
                )
            if heights[i] <= 0:
                below.append(points[i])
        return moments(np.array(below)) / moments(points)[0] - [TAU, 0]

    return list(optimize.fsolve(conditions, [-0.2, 0.1]))


def labelled(values):
    return pd.Series(
        {(j, term): v for j, row in enumerate(values) for term, v in zip(SYMBOLS, row, strict=False)}
    )


def truth(process):
    distribution = [SQUARE, TRIANGLE, NORMAL, REGRESSION][process - 1]
    return labelled([(polygon_truth if process < 3 else normal_truth)(u, distribution) for u in DIRECTIONS])


def fit(formula, data, rng):
    model = bqreg.quantreg(formula, data, TAU, directions=DIRECTIONS)
    return model.fit(draws=500, chains=2, seed=rng, n_jobs=1, progress=False)


def formula_of(process):
    return "cbind(y1, y2) ~ " + ("x" if process == 4 else "1")


def labels(key):
    return {"u": NAMES[key[0]], "θ": SYMBOLS[key[1]]}


def population(rng):
    rows = []
    for process in range(1, 5):
        estimate = fit(formula_of(process), simulate(process, 1_000_000, rng), rng).params
        for key, exact in truth(process).items():
            values = {"paper": PAPER_VALUES[key][process - 1], "exact": exact, "bqreg": estimate[key]}
            rows.append(
                {
                    "process": process,
                    **labels(key),
                    **{k: f"{round(v, 3) + 0:.3f}" for k, v in values.items()},
                }
            )
    print_table(rows, "Table 1: population values, and our estimates from a million rows")


def unconditional(replications, rng):
    errors, coverage = [], []
    for process in range(1, 5):
        target = truth(process)
        rmse, covered = {}, {}
        for n in SIZES:
            count = replications if n == 1000 else max(1, replications // 10)
            fits = (fit(formula_of(process), simulate(process, n, rng), rng) for _ in range(count))
            tables = np.array([f.get_hyperplanes().loc[target.index].to_numpy() for f in fits])
            gaps = tables - target.to_numpy()[:, None]
            rmse[n] = np.sqrt((gaps[..., 0] ** 2).mean(axis=0))
            covered[n] = 100 * ((gaps[..., 1] <= 0) & (gaps[..., 2] >= 0)).mean(axis=0)
        for i, key in enumerate(target.index):
            errors.append({"process": process, **labels(key)})
            coverage.append({"process": process, **labels(key)})
            for j, n in enumerate(SIZES):
                errors[-1][f"n = {n:,}"] = f"{rmse[n][i]:.3g} ({PAPER_RMSE[key][process - 1][j]})"
                paper = f" ({PAPER_COVERAGE[key][process - 1][j]})" if process < 4 else ""
                coverage[-1][f"n = {n:,}"] = f"{covered[n][i]:.1f}{paper}"
    print_table(errors, "Tables 2-4: root mean square error (the paper's in brackets)")
    print_table(coverage, "Table 5: coverage of 95% intervals, in percent (the paper's in brackets)")


def local(replications, rng):
    target = labelled([normal_truth(u, GIVEN_X, [0, 0.5]) for u in DIRECTIONS])
    rows = []
    for j, n in enumerate(SIZES):
        errors = {"3σn^(-1/5), the default": [], "3σn^(-1/10), as printed": []}
        for _ in range(replications):
            data = simulate(4, n, rng)
            for power, found in zip((0.2, 0.1), errors.values(), strict=True):
                formula = f"cbind(y1, z2) ~ local(x, at=[1], bandwidth={3 * data.x.std() * n**-power})"
                found.append(fit(formula, data, rng).params.loc[1.0] - target)
        rmse = {name: (pd.DataFrame(found) ** 2).mean() ** 0.5 for name, found in errors.items()}
        for key in target.index:
            ours = {name: values[key] for name, values in rmse.items()}
            rows.append({"n": n, **labels(key), "paper": PAPER_LOCAL_RMSE[key][j], **ours})
    print_table(rows, "Table 6: root mean square error of the local constant fit of Z at x = 1, by bandwidth")

    target = labelled([normal_truth(u, GIVEN_X, [0, 1.5]) for u in DIRECTIONS])
    rows = [{**labels(key), "exact": value} for key, value in target.items()]
    for degree in (0, 1):
        formula = f"cbind(y1, y2) ~ local(x, at=[1], degree={degree})"
        fits = (fit(formula, simulate(4, 10_000, rng), rng) for _ in range(replications))
        tables = np.array([f.get_hyperplanes().loc[1.0].loc[target.index].to_numpy() for f in fits])
        for row, (mean, lower, upper) in zip(rows, tables.transpose(1, 2, 0), strict=True):
            row[f"degree {degree}: mean"] = mean.mean()
            row[f"degree {degree}: coverage"] = 100 * np.mean(
                (lower <= row["exact"]) & (row["exact"] <= upper)
            )
    print_table(rows, "The local targets of Y at x = 1, from 10,000 rows with the default bandwidth")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--replications",
        type=int,
        default=1000,
        help="at n = 1,000; a tenth as many elsewhere",
    )
    replications = parser.parse_args().replications
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    streams = np.random.default_rng(0).spawn(3)
    population(streams[0])
    unconditional(replications, streams[1])
    local(max(1, replications // 10), streams[2])


if __name__ == "__main__":
    main()
