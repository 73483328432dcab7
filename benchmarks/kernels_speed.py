"""The hot kernels' rates on one thread, as shares of this machine's measured peaks."""

import timeit
from functools import partial

import numpy as np
from scipy import sparse

import bqreg
from benchmarks.common import print_table
from benchmarks.speed import grouped_problem, linear_problem
from bqreg.numerics import cholesky, lanes
from bqreg.numerics.blas import single_threaded_blas
from bqreg.samplers import layout
from bqreg.samplers.screened import centre, hinges


def rate(amount, call):
    """Billions of `amount` a second, at best."""
    call()
    count = max(1, int(0.1 / timeit.timeit(call, number=1)))
    return amount * count / min(timeit.repeat(call, number=count, repeat=5)) / 1e9


def problem_of(formula, data):
    return bqreg.quantreg(formula, data)._assembly.problem


def peaks():
    double, stream = np.ones((1000, 1000)), np.ones(50_000_000)
    single = double.astype(np.float32)
    return {
        "GFLOP/s, double": rate(2e9, lambda: double @ double),
        "GFLOP/s, single": rate(2e9, lambda: single @ single),
        "GB/s": rate(stream.nbytes, lambda: stream @ stream),
    }


def hinge_kernels():
    problem = problem_of(*linear_problem(5_000, 50))
    table = hinges.screen(problem, centre.approximate(problem), np.inf).table
    v, gradient = np.full(50, 0.5, np.float32), np.zeros((50, lanes.WIDTH), np.float32)
    for name, reach, rounding, passes in (("force", 2.75, 1.0, 2), ("exact loss", 7.0, 0.0, 1)):
        blocks = int((table.distance[:, 0] <= reach).sum())
        call = partial(hinges.hinge_sum, table, 0, blocks, v, np.inf, rounding, gradient)
        yield (
            f"Screened {name}, 5,000 × 50",
            "GFLOP/s, single",
            rate(passes * blocks * 2 * 50 * lanes.BLOCK, call),
        )


def row_kernels():
    large = problem_of(*linear_problem(1_000_000, 10))
    yield (
        "Pass over the rows, 1,000,000 × 10",
        "GB/s",
        rate(large.X.nbytes, lambda: large.fitted(0, np.ones(10))),
    )
    grouped = problem_of(*grouped_problem(10_000, 200))
    (_, n, p), laid = grouped.X.shape, layout.lay_out(grouped)
    ones, values, gradient = np.ones(n), np.zeros(len(laid.pattern.row)), np.zeros(grouped.n_free)
    yield (
        "Gibbs's cross-products, a smooth and 200 groups",
        "GFLOP/s, double",
        rate(n * p * (p + 6), lambda: layout.accumulate(laid.columns, 0, ones, ones, values, gradient)),
    )


def factor_kernel(size=200):
    matrix = sparse.csr_array(np.eye(size) + 0.5)
    pattern = cholesky.analyse(matrix)
    values = cholesky.values_of(pattern, matrix)
    yield (
        f"Cholesky factor, {size} coupled parameters",
        "GFLOP/s, double",
        rate(size**3 / 3, lambda: cholesky.factorise(pattern, values.copy())),
    )


def main():
    with single_threaded_blas():
        peak = peaks()
        measured = [*hinge_kernels(), *row_kernels(), *factor_kernel()]
    print_table(
        {
            "kernel": name,
            "unit": unit,
            "rate": value,
            "peak": peak[unit],
            "share, %": 100 * value / peak[unit],
        }
        for name, unit, value in measured
    )


if __name__ == "__main__":
    main()
