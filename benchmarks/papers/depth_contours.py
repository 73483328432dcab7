"""Check depth contours against exact depth, and the coverage of credible contours and of shift bands."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bqreg
from benchmarks.helpers.tables import print_table

COV = np.array([[1, 1.5], [1.5, 9]])
LEVELS = [0.05, 0.2, 0.4]
SHIFT = np.array([0.3, 0.5])


def exact_depth(point, y):
    """Halfspace depth in the plane: the fewest rows in a half-turn of angles around the point."""
    offsets = (y - point) / y.std(axis=0)
    angles = np.sort(np.arctan2(offsets[:, 1], offsets[:, 0]))
    around = np.concatenate([angles, angles + 2 * np.pi])
    ends = np.searchsorted(around, angles + np.pi, "right") - np.searchsorted(around, angles, "right")
    return ends.min() / len(y)


def real_data():
    star = bqreg.datasets.load("star").dropna(subset=["math", "read"])
    cases = {
        "STAR, small classes": (star[star.class_type == "small"], ["math", "read"]),
        "STAR, regular classes": (star[star.class_type == "regular"], ["math", "read"]),
        "STAR, both": (star[star.class_type != "regular+aide"], ["math", "read"]),
        "Engel": (bqreg.datasets.load("engel"), ["income", "foodexp"]),
    }
    rows = []
    for name, (data, pair) in cases.items():
        result = bqreg.quantreg(f"cbind({pair[0]}, {pair[1]}) ~ 1", data, LEVELS).fit(seed=0, progress=False)
        rows.append({"data": name, "rows": len(data)})
        for tau in LEVELS:
            vertices = result.contour(tau).to_numpy()
            points = np.vstack([vertices, (vertices + np.roll(vertices, 1, axis=0)) / 2])
            depths = np.array([exact_depth(point, data[pair].to_numpy(float)) for point in points])
            rows[-1][f"τ = {tau}"] = f"{np.abs(depths - tau).max():.4f}"
    print_table(rows, "Largest gap between τ and the exact depth of a contour's vertices and midpoints")


def sample(n, rng, shift=0.0):
    return pd.DataFrame(rng.multivariate_normal([0, 0], COV, n) + shift, columns=["a", "b"])


def fit(formula, data, rng):
    return bqreg.quantreg(formula, data, 0.2).fit(draws=500, chains=2, seed=rng, n_jobs=1, progress=False)


def holds_the_ellipse(result):
    """Whether the true contour lies between the credible ones."""
    whiten = np.linalg.inv(np.linalg.cholesky(COV)) / stats.norm.isf(0.2)
    inner, outer = (table.to_numpy() @ whiten.T for table in result.credible_contours())
    sides = np.roll(outer, -1, axis=0) - outer
    distances = (outer[:, 0] * sides[:, 1] - outer[:, 1] * sides[:, 0]) / np.linalg.norm(sides, axis=1)
    return (np.linalg.norm(inner, axis=1) <= 1).all() and (distances >= 1).all()


def holds_the_shift(table):
    truth = table[["u[a]", "u[b]"]].to_numpy() @ SHIFT
    return ((table.lower <= truth) & (truth <= table.upper)).all()


def coverage(sizes, replications, rng):
    rows = []
    for n in sizes:
        hits = []
        for _ in range(replications):
            before, after = sample(n, rng), sample(n, rng, SHIFT)
            first, second = (fit("cbind(a, b) ~ 1", data, rng) for data in (before, after))
            both = fit("cbind(a, b) ~ x", pd.concat([before.assign(x=0), after.assign(x=1)]), rng)
            hits.append(
                {
                    "credible contours": holds_the_ellipse(first),
                    "band, two fits": holds_the_shift(second.compare(first)),
                    "band, two covariate values": holds_the_shift(both.compare(at=1, other_at=0)),
                }
            )
        rows.append({"rows in each group": n, **(100 * pd.DataFrame(hits).mean())})
    print_table(
        rows, f"Simultaneous coverage of 95% statements at τ = 0.2, in percent of {replications} samples"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=150)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500], help="rows in each group")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    real_data()
    coverage(arguments.sizes, arguments.replications, np.random.default_rng(0))


if __name__ == "__main__":
    main()
