"""The simulations of Yang and He, "Bayesian Empirical Likelihood for Quantile Regression": Tables 1 to 4.

A last table gives the size and power of the over-identification test.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bqreg
from benchmarks.helpers.tables import print_table
from bqreg import priors

HIGH, QUARTILES = np.array([0.9, 0.925, 0.95]), np.array([0.25, 0.5, 0.75])
ERRORS = {1: stats.norm(scale=2), 2: stats.lognorm(1), 3: stats.norm(scale=2), 4: stats.lognorm(1)}
VAGUE = {"Intercept": priors.Normal(0, 100), "x": priors.Normal(1, 100), "z": priors.Normal(1, 100)}
SHRINKING = VAGUE | {
    "x": priors.Differences([0.4, 1.0], reference="first", base=VAGUE["x"]),
    "z": priors.Differences(0.1, reference="first", base=VAGUE["z"]),
}
QUIET = {"n_jobs": 1, "progress": False}

# BEL.s: coverage of the intercept and the slope, then the lengths of their intervals.
TABLE_1 = {100: (0.97, 0.98, 1.06, 0.58), 400: (0.97, 0.94, 0.43, 0.22), 1600: (0.96, 0.96, 0.25, 0.13)}
TABLE_2 = {
    (1, "BEL.c"): (1.598, 1.352, 1.598, 1.029, 1.219, 1.572),
    (1, "CQR"): (1.590, 1.345, 1.590, 0.984, 1.166, 1.504),
    (2, "BEL.c"): (1.006, 3.280, 14.942, 1.032, 1.677, 3.261),
    (2, "CQR"): (0.541, 1.763, 8.032, 0.756, 1.227, 2.386),
}
COLUMNS = [*(f"a({t})" for t in HIGH), *(f"b{term}({t})" for t in HIGH for term in "xz")]
# Model, method, and then n × MSE and its standard error for each of COLUMNS.
TABLES_3_AND_4 = """
1 RQ 22.3 1.3 26.9 1.7 36.5 2.2 3.3 0.2 12.1 0.7 3.7 0.3 14.4 0.9 4.4 0.3 19.2 1.2
1 CQR 22.8 1.4 25.7 1.5 30.0 1.8 3.2 0.2 12.7 0.8 3.2 0.2 12.7 0.8 3.2 0.2 12.7 0.8
1 BEL.s 22.0 1.2 26.5 1.5 35.6 2.1 3.0 0.2 11.7 0.7 3.5 0.2 13.8 0.8 4.2 0.3 19.8 1.2
1 BEL.c 26.6 1.6 27.9 1.7 34.1 2 3.4 0.2 13.9 0.8 3.4 0.2 13.9 0.8 3.4 0.2 13.9 0.8
1 BEL.n 23.1 1.4 25.7 1.6 31.5 1.8 3.3 0.2 12.3 0.8 3.4 0.2 12.3 0.8 3.9 0.2 12.4 0.8
2 RQ 76.4 5.5 136.4 14.3 280.6 27.8 10.0 0.9 41.6 3.3 14.9 1.4 73.4 6.3 26.5 2.8 144.3 13.6
2 CQR 109.3 11.1 125.5 11.3 175.9 15.5 12.7 1.2 61.7 5.2 12.7 1.2 61.7 5.2 12.7 1.2 61.7 5.2
2 BEL.s 76.4 5.6 126.6 10.5 291.3 32 9.5 0.9 42.4 3.1 13.5 1.1 71.7 5.3 26.2 2.7 159.2 15.4
2 BEL.c 86.8 7.5 100.5 8.1 158.3 10.1 9.1 0.8 46.9 4.1 9.1 0.8 46.9 4.1 9.1 0.8 46.9 4.1
2 BEL.n 78.7 5.9 95.0 6.1 150.0 9.1 9.4 0.8 43.6 3.3 10.3 0.8 43.8 3.3 14.5 1.1 43.7 3.3
3 RQ 91.4 5.3 106.9 6.8 132.5 8.3 30.6 1.9 33.8 2.2 35.0 2.0 42.4 2.8 42.9 2.5 59.2 3.9
3 CQR 94.6 5.9 102.8 6.3 118.0 7.3 32.8 2.0 38.4 2.6 33.8 1.9 38.4 2.6 42.5 2.4 38.4 2.6
3 BEL.s 90.2 5.2 103.0 5.8 138.7 9.0 31.0 1.9 35.9 2.4 34.3 2.0 42.6 2.6 42.7 2.6 66.2 4.7
3 BEL.c 104.3 6.9 119.2 7.2 143.0 8.1 37.7 2.3 43.5 2.9 45.3 2.7 43.5 2.9 62.7 3.3 43.5 2.9
3 BEL.n 95.6 5.6 111.0 6.1 129.4 7.5 37.1 2.3 41.4 2.8 44.9 2.7 41.5 2.9 54.8 3.3 41.7 2.8
4 RQ 340.3 25.9 552.0 56.6 1014.6 101.1 102.9 8.3 123.9 9.6 154.6 11.5 215.0 19.0 252.7 17.8 481.5 46.0
4 CQR 530.1 56.4 520.0 52.1 663.9 58.2 142.0 12.0 195.3 18.8 140.1 10.3 195.3 18.8 175.0 9.5 195.3 18.8
4 BEL.s 334.5 25.7 507.5 40.0 1085.1 109.5 96.5 8.4 134.1 10.1 144.6 12.3 213.5 17.6 252.4 19.9 547.6 57.8
4 BEL.c 391.6 42.2 453.4 44.6 659.8 62.8 111.9 7.6 160.5 16.9 137.2 7.2 160.5 16.9 214.7 8.7 160.5 16.9
4 BEL.n 277.0 22.2 346.8 22.2 518.0 30.0 97.3 5.8 124.7 9.2 125.6 6.1 124.7 9.3 196.9 8.6 125.1 9.3
"""


def simulate(model, n, rng):
    x, z = rng.chisquare(2, n), 2.0 * rng.integers(2, size=n)
    spread = x / 2 + 1 if model > 2 else 1
    return pd.DataFrame({"x": x, "z": z, "y": x + z + spread * ERRORS[model].rvs(n, random_state=rng)})


def empirical(formula, data, tau, prior=None, **options):
    return bqreg.quantreg(formula, data, tau, likelihood="empirical", prior=prior).fit(**QUIET, **options)


def regression_quantiles(X, y, levels):
    """Plain quantile regression (terms, levels), from the dual linear program."""
    found = [optimize.linprog(-y, A_eq=X.T, b_eq=(1 - tau) * X.sum(axis=0), bounds=(0, 1)) for tau in levels]
    return -np.transpose([solution.eqlin.marginals for solution in found])


def coverage(replications):
    rows, prior = [], priors.Normal([0, 0], 100)
    for n, paper in TABLE_1.items():
        rng, intervals = np.random.default_rng(n), []
        for _ in range(replications):
            x = rng.chisquare(2, n) - 2
            data = pd.DataFrame({"x": x, "y": 2 + x + rng.normal(0, 2, n)})
            intervals.append(empirical("y ~ x", data, 0.5, prior, draws=1000, chains=1, seed=rng).conf_int())
        lower, upper = np.transpose(intervals)
        for j, (term, truth) in enumerate({"intercept": 2, "slope": 1}.items()):
            covered = np.mean((lower[j] < truth) & (truth < upper[j]))
            pooled = (covered * replications + paper[j] * 1000) / (replications + 1000)
            error = np.sqrt(pooled * (1 - pooled) * (1 / replications + 1 / 1000))
            rows.append(
                {
                    "n": n,
                    "term": term,
                    "coverage": covered,
                    "paper": paper[j],
                    "gap / se": f"{(covered - paper[j]) / error:.1f}",
                    "length": np.mean(upper[j] - lower[j]),
                    "paper's length": paper[2 + j],
                    "asymptotic length": 2 * 1.96 * np.sqrt(2 * np.pi / n) / (1, 2)[j],
                }
            )
    print_table(rows, f"Table 1: 95% intervals of BEL.s, {replications} samples")


def efficiency(replications, n=4000):
    rows, rng, samples = [], np.random.default_rng(2), max(2, replications // 20)
    for model in (1, 2):
        for first, tau in ((0, QUARTILES), (3, HIGH)):
            density = ERRORS[model].pdf(ERRORS[model].ppf(tau))
            scores = np.minimum.outer(tau, tau) - np.outer(tau, tau)
            separate = np.diag(scores) / density**2
            variances = []
            for _ in range(samples):
                data = simulate(model, n, rng)
                result = empirical("y ~ shared(x + z)", data, tau, draws=99, seed=rng)
                variances.append(n * result.bse.iloc[1:, 0] ** 2 * data[["x", "z"]].var())
            rows += [
                {
                    "model": model,
                    "tau": level,
                    "BEL.c": f"{separate[k] * (density @ np.linalg.solve(scores, density)):.3f}",
                    "BEL.c, paper": f"{TABLE_2[model, 'BEL.c'][first + k]:.3f}",
                    "BEL.c, posterior": separate[k] / np.mean(variances),
                    "CQR": f"{separate[k] * density.sum() ** 2 / scores.sum():.3f}",
                    "CQR, paper": f"{TABLE_2[model, 'CQR'][first + k]:.3f}",
                }
                for k, level in enumerate(tau)
            ]
    print_table(
        rows, f"Table 2: efficiency over RQ; posterior variances from {samples} samples of {n:,} rows"
    )


def estimates(data, rng):
    """Each method's coefficients (terms, levels). Only modes are needed, so the chains are short."""
    single, joint = ({"draws": 99, "chains": 1, "warmup": warmup, "seed": rng} for warmup in (100, 400))
    composite = bqreg.quantreg("y ~ shared(x + z)", data, HIGH, scale=0.05)
    X = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    return {
        "RQ": regression_quantiles(X, data["y"].to_numpy(), HIGH),
        "CQR": composite.fit(draws=99, chains=1, cov_type="posterior", seed=rng, **QUIET).params,
        "BEL.s": np.transpose([empirical("y ~ x + z", data, tau, VAGUE, **single).mode for tau in HIGH]),
        "BEL.c": empirical("y ~ shared(x + z)", data, HIGH, **joint).mode,
        "BEL.n": empirical("y ~ x + z", data, HIGH, SHRINKING, **joint).mode,
    }


def errors(replications, n=100):
    lines = map(str.split, TABLES_3_AND_4.strip().splitlines())
    paper = {(int(model), name): np.array(rest, float).reshape(-1, 2).T for model, name, *rest in lines}
    for model, distribution in ERRORS.items():
        rng, squares, refused = np.random.default_rng(model), {}, 0
        truth = np.array([distribution.ppf(HIGH), 1 + distribution.ppf(HIGH) / 2 * (model > 2), np.ones(3)])
        for _ in range(replications):
            data = simulate(model, n, rng)
            try:
                found = estimates(data, rng)
            except bqreg.errors.DataError:
                refused += 1
                continue
            for name, estimate in found.items():
                error = np.asarray(estimate) - truth
                adjusted = error[0] + data["x"].mean() * error[1]
                squares.setdefault(name, []).append(n * np.append(adjusted, error[1:].T) ** 2)
        rows = []
        for name, values in squares.items():
            mean, (theirs, their_error) = np.mean(values, axis=0), paper[model, name]
            gaps = (mean - theirs) / np.hypot(stats.sem(values), their_error)
            cells = [f"{ours:.1f} / {other:.1f}" for ours, other in zip(mean, theirs, strict=True)]
            cells = [f"**{cell}**" if abs(gap) > 3 else cell for cell, gap in zip(cells, gaps, strict=True)]
            worst = f"{gaps[np.abs(gaps).argmax()]:+.1f}"
            rows.append({"method": name, **dict(zip(COLUMNS, cells, strict=True)), "largest gap / se": worst})
        counted = f"{replications - refused} samples" + f" ({refused} more had no feasible start)" * (
            refused > 0
        )
        print_table(rows, f"Table {3 + (model > 2)}, model {model}: n × MSE, ours / paper's, {counted}")


def overidentification(replications):
    rows, rng = [], np.random.default_rng(5)
    for model, n, tau in ((1, 200, QUARTILES), (1, 1000, QUARTILES), (1, 1000, HIGH), (3, 200, QUARTILES)):
        fits = (
            empirical(
                "y ~ shared(x + z)", simulate(model, n, rng), tau, draws=99, chains=1, warmup=200, seed=rng
            )
            for _ in range(replications)
        )
        rejected = np.mean([fit.test_overidentification().pvalue < 0.05 for fit in fits])
        slopes = "equal" if model < 3 else "unequal"
        rows.append({"slopes": slopes, "n": n, "tau": ", ".join(map(str, tau)), "rejected at 5%": rejected})
    print_table(rows, f"Over-identification test, {replications} samples")


def main():
    studies = {"coverage": coverage, "efficiency": efficiency, "errors": errors, "test": overidentification}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    for name in arguments.only:
        studies[name](arguments.replications)


if __name__ == "__main__":
    main()
