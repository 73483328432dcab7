"""Time bqreg beside other samplers, and beside the point estimates that users pick, in one run.

    python -m benchmarks.speed.against_peers [--only PART ...] [--pymc-python PYTHON] [--rscript RSCRIPT]

bqreg's times are medians of whole calls at τ = 0.5, from DataFrame to result, with its kernels cached.
The peers' times leave out start-up and compilation. Every sampler's effective sample size (ESS) is the
bulk ESS of its worst parameter, by the same code.
"""

import argparse
import itertools
import multiprocessing
import os
import platform
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers import peers
from benchmarks.helpers.tables import print_table
from benchmarks.helpers.timing import Timed, median_time, resident_megabytes
from bqreg.formula import build

# Rows, columns with the intercept, and the draws that give MCMCpack an ESS of a few hundred or more.
LINEAR_SIZES = [(2_000, 3, 20_000), (10_000, 10, 6_000), (5_000, 50, 3_000)]
ROUNDS = 3  # in which bqreg and a point estimate take turns, since the machine's speed drifts
GROUPED = "y ~ x + s(z) + (1 | group)"


def linear_problem(rows, columns):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j}": generator.normal(size=rows) for j in range(1, columns)})
    return "y ~ " + " + ".join(data), data.assign(y=1 + data.sum(axis=1) + generator.normal(size=rows))


def grouped_problem(rows, groups):
    generator = np.random.default_rng(0)
    x, z, group = generator.normal(size=rows), generator.uniform(size=rows), np.arange(rows) % groups
    y = 1 + x + np.sin(2 * np.pi * z) + generator.normal(size=groups)[group] + generator.normal(size=rows)
    return GROUPED, pd.DataFrame({"y": y, "x": x, "z": z, "group": group})


def fit(formula, data, scale=None, n_jobs=None, tau=0.5):
    return bqreg.quantreg(formula, data, tau, scale=scale).fit(seed=0, n_jobs=n_jobs, progress=False)


def by_chain(draws):
    return draws.to_numpy().reshape(*draws.index.levshape, -1)


def time_bqreg(formula, data, **options):
    result, seconds = median_time(partial(fit, formula, data, **options), repeats=7)
    return Timed(by_chain(result.posterior), seconds)


def statsmodels_seconds(formula, data, repeats):
    import statsmodels.formula.api as smf

    return median_time(lambda: smf.quantreg(formula, data).fit(), repeats)[1]


def row(sampler, timed):
    return {"sampler": sampler, "seconds": timed.seconds, "ESS": timed.ess, "ESS/s": timed.ess_per_second}


def peer_rows(sampler, run_peer, ours):
    """A peer's row, with how far its posterior means lie from ours; none if it is not installed."""
    try:
        timed = run_peer()
    except peers.PeerMissing as missing:
        print(f"Left out: {missing}\n")
        return []
    gap = abs(timed.draws.mean(axis=(0, 1)) - ours.draws.mean(axis=(0, 1))) / ours.draws.std(axis=(0, 1))
    lead = ours.ess_per_second / timed.ess_per_second
    return [row(sampler, timed) | {"bqreg's lead (×)": lead, "largest gap in means (sd)": gap.max()}]


def linear(arguments):
    table = []
    for rows, columns, draws in LINEAR_SIZES:
        formula, data = linear_problem(rows, columns)
        default, fixed = time_bqreg(formula, data), time_bqreg(formula, data, scale=1.0)
        arrays = {"X": build(formula, data).design.X, "y": data["y"].to_numpy(), "tau": 0.5}
        nutpie = partial(peers.nutpie, "linear", arrays, ["beta"], python=arguments.pymc_python)
        mcmcpack = partial(peers.mcmcpack, formula, data, draws=draws, warmup=200, rscript=arguments.rscript)
        samplers = [
            row("bqreg", default),
            *peer_rows("PyMC with nutpie", nutpie, default),
            row("bqreg, σ = 1", fixed),
            row("bqreg, σ = 1, one thread", time_bqreg(formula, data, scale=1.0, n_jobs=1)),
            *peer_rows("MCMCpack, σ = 1, one thread", mcmcpack, fixed),
            {"sampler": "statsmodels (no draws)", "seconds": statsmodels_seconds(formula, data, 3)},
        ]
        table += [{"rows × columns": f"{rows:,} × {columns}"} | sampler for sampler in samplers]
    print_table(table, "Linear models")


def pyfixest_seconds(formula, data, tau, repeats):
    import pyfixest

    fit = partial(
        pyfixest.quantreg, formula, data, quantile=np.atleast_1d(tau).tolist(), method="pfn", vcov="nid"
    )
    return median_time(fit, repeats)[1]


def gpboost_seconds(formula, data, tau, repeats):
    import gpboost

    def fit():
        model = gpboost.GPModel(
            group_data=data["group"].to_numpy(),
            likelihood="quantile_regression",
            likelihood_additional_param=tau,
        )
        model.fit(y=data["y"].to_numpy(), X=np.column_stack([np.ones(len(data)), data["x"]]))

    return median_time(fit, repeats)[1]


def point_estimates(arguments):
    def in_r(peer):
        return lambda _, data, tau, repeats: peers.point_estimate_in_r(
            peer, data, tau, repeats, arguments.rscript
        )

    pfn = ("quantreg's pfn", "estimate and kernel errors", in_r("pfn"))
    conquer = ("conquer", "point estimate only", in_r("conquer"))
    pyfixest = ("pyfixest's pfn", "estimate and errors", pyfixest_seconds)
    gpboost = ("GPBoost", "point estimate only", gpboost_seconds)
    cases = [
        ("10,000 × 10", linear_problem(10_000, 10), 0.5, 21, [pfn, conquer, pyfixest]),
        ("20,000 × 200", linear_problem(20_000, 200), 0.5, 1, [pfn, conquer]),
        ("1,000,000 × 10", linear_problem(1_000_000, 10), 0.5, 3, [pfn, conquer]),
        ("100,000 × 10, 19 levels", linear_problem(100_000, 10), np.arange(1, 20) / 20, 3, [conquer]),
    ]
    for rows, tau in itertools.product((10_000, 100_000), (0.5, 0.9)):
        problem = ("y ~ x + (1 | group)", grouped_problem(rows, rows // 50)[1])
        cases.append((f"{rows:,} rows, {rows // 50:,} groups, τ = {tau}", problem, tau, 3, [gpboost]))
    table = []
    for name, (formula, data), tau, repeats, rivals in cases:
        ours = partial(median_time, partial(fit, formula, data, tau=tau), repeats)
        for peer, gives, seconds_of in rivals:
            try:
                rounds = [(seconds_of(formula, data, tau, repeats), ours()[1]) for _ in range(ROUNDS)]
            except (peers.PeerMissing, ImportError) as missing:
                print(f"Left out: {missing}\n")
                continue
            peer_seconds, bqreg_seconds = np.transpose(rounds)
            times = {"its seconds": np.median(peer_seconds), "bqreg's seconds": np.median(bqreg_seconds)}
            least, middle, most = np.quantile(bqreg_seconds / peer_seconds, [0, 0.5, 1])
            shares = {"share of its time": middle, "range": f"{least:.2f}-{most:.2f}"}
            table.append({"problem": name, "peer": peer, "it gives": gives} | times | shares)
    print_table(table, "The whole posterior against point estimates")


def smooth(arguments):
    formula, data = grouped_problem(10_000, 200)
    result, seconds = median_time(partial(fit, formula, data))
    variances = result.variance_draws
    sds = [next(name for name in variances if part in name) for part in ("s(z)", "group")]
    ours = Timed(by_chain(result.posterior.join(variances[sds])), seconds)

    design = build(formula, data).design
    free = design.terms.smooths[0].start + design.terms.smooths[0].unpenalised
    arrays = {"X": design.X[:, :free], "penalised": design.X[:, free:], "groups": design.groups[0].codes}
    arrays |= {"y": design.y, "tau": 0.5, "scale": result.scale}

    def nutpie(centred):
        variables = ["beta", "smooth_sd", "group_sd"]
        timed = peers.nutpie(
            "smooth_groups", arrays | {"centred": centred}, variables, python=arguments.pymc_python
        )
        return Timed(np.delete(timed.draws, range(design.terms.n_linear, free), axis=2), timed.seconds)

    table = [row("bqreg", ours)]
    for form, centred in (("centred", True), ("non-centred", False)):
        table += peer_rows(f"PyMC with nutpie, {form} smooth", partial(nutpie, centred), ours)
    print_table(table, f"`{formula}`, 10,000 rows, 200 groups: coefficients and both sds, at one σ")


def surface(arguments):
    table = []
    for rows in (5_000, 20_000):
        generator = np.random.default_rng(0)
        x, z = generator.random((2, rows))
        data = pd.DataFrame({"x": x, "z": z, "y": np.sin(3 * x + 4 * z) + generator.normal(size=rows) / 2})
        curves, tensor = (
            median_time(partial(fit, f"y ~ {terms}", data), 3)[1]
            for terms in ("s(x) + s(z)", "te(x, z, k=10)")
        )
        table.append(
            {"rows": rows, "two smooths (s)": curves, "surface (s)": tensor, "ratio": tensor / curves}
        )
    print_table(table, "A 10 × 10 surface")


def gibbs_models(arguments):
    """The models that only a Gibbs sampler can fit, beside a linear model of the same ten covariates."""
    models = {
        "linear": ("y ~ .", None),
        "horseshoe": ("y ~ .", bqreg.priors.Horseshoe()),
        "single index": ("y ~ si(x0, x1, x2)", None),
        "binary with a smooth": ("binary(y > 0) ~ x0 + s(x1)", None),
    }

    def whole_call(formula, prior, data):
        return bqreg.quantreg(formula, data, prior=prior).fit(seed=0, progress=False)

    table = []
    for rows in (500, 5_000):
        generator = np.random.default_rng(0)
        data = pd.DataFrame(generator.normal(size=(rows, 10))).add_prefix("x")
        data["y"] = np.sin(data.x0 + data.x1 / 2) + generator.normal(size=rows) / 2
        seconds = {
            name: median_time(partial(whole_call, *model, data), 1)[1] for name, model in models.items()
        }
        table.append({"rows": rows} | seconds)
    print_table(table, "Seconds for the models that need a Gibbs sampler")


def cost(problem, size, repeats):
    """The time of a fit and, on Linux, the peak memory that it adds and that the process then has."""
    fit(*problem(5_000, min(size[1], 100)))
    formula, data = problem(*size)
    memory = {}
    if sys.platform == "linux":
        before = resident_megabytes("VmRSS")
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        ess = fit(formula, data).diagnostics["ess_bulk"].min()
        seconds.append(time.perf_counter() - began)
        if sys.platform == "linux" and not memory:
            peak = resident_megabytes("VmHWM")
            memory = {"added peak (MB)": peak - before, "process peak (MB)": peak}
    return {"seconds": np.median(seconds), "ESS": ess, **memory}


def cost_in_a_new_process(problem, size, repeats):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cost, problem, size, repeats).result()


def large(arguments):
    table = []
    for rows in (100_000, 1_000_000):
        ours = cost_in_a_new_process(linear_problem, (rows, 10), repeats=3)
        peer = statsmodels_seconds(*linear_problem(rows, 10), repeats=1)
        against = {"statsmodels (s)": peer, "share of its time": ours["seconds"] / peer}
        table.append({"rows": rows, **ours, "design (MB)": rows * 10 * 8 / 2**20, **against})
    print_table(table, "Many rows, 10 columns")


def groups(arguments):
    table = []
    for rows, count in ((20_000, 1_000), (200_000, 1_000), (200_000, 10_000)):
        ours = cost_in_a_new_process(grouped_problem, (rows, count), repeats=1)
        table.append({"rows": rows, "groups": count, **ours, "µs a row": 1e6 * ours["seconds"] / rows})
    print_table(table, f"Many groups: `{GROUPED}`")


def seconds_in_a_new_process(statement, setup="pass", **environment):
    code = (
        f"import time; {setup}; began = time.perf_counter(); {statement}; print(time.perf_counter() - began)"
    )
    return float(peers.run([sys.executable, "-c", code], **environment))


def startup(arguments):
    imports = ["import pandas, numba, formulaic", "import bqreg"]
    seconds = np.median([[seconds_in_a_new_process(line) for line in imports] for _ in range(5)], axis=0)
    table = [
        {"step": f"`{line}`", "seconds": s, "ratio": s / seconds[0]} for line, s in zip(imports, seconds)
    ]
    call = "bqreg.quantreg('foodexp ~ income', bqreg.datasets.load('engel'), tau=[0.1, 0.5, 0.9]).fit(seed=0)"
    with tempfile.TemporaryDirectory() as cache:
        for step in ("the first fit ever, which compiles", "the first fit of a later process"):
            seconds = seconds_in_a_new_process(call, "import bqreg", NUMBA_CACHE_DIR=cache)
            table.append({"step": step, "seconds": seconds})
    print_table(table, "Starting up")


def first_fits(arguments):
    """The first fit of each kind of model with an empty cache, so that most of its time is compilation."""
    models = {
        "linear": "bqreg.quantreg('y ~ x', data)",
        "groups": "bqreg.quantreg('y ~ x + (1 | group)', data)",
        "empirical": "bqreg.quantreg('y ~ x', data, likelihood='empirical')",
        "frontier": "bqreg.frontier('y ~ x', data, firm='group')",
    }
    setup = f"import bqreg; from {__spec__.name} import grouped_problem; data = grouped_problem(1000, 50)[1]"
    table = []
    for name, model in models.items():
        with tempfile.TemporaryDirectory() as cache:
            call = f"{model}.fit(seed=0, progress=False)"
            table.append(
                {"model": name, "seconds": seconds_in_a_new_process(call, setup, NUMBA_CACHE_DIR=cache)}
            )
    print_table(table, "First fits")


PARTS = {
    part.__name__: part
    for part in (linear, point_estimates, smooth, surface, large, groups, gibbs_models, startup, first_fits)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    peers.add_peer_arguments(parser)
    arguments = parser.parse_args()
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "pandas", "statsmodels"))
    print(f"{platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}\n")
    for name in arguments.only:
        PARTS[name](arguments)
