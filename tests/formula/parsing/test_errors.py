"""Broken formulas, limits, and the cost of the plain case."""

import cProfile
import pstats
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from bqreg.errors import BqregError, FormulaError, LimitError
from bqreg.formula import build


@pytest.mark.parametrize(
    ("formula", "place", "message"),
    [
        ("y ~ x + log(zz)", "zz", "'zz' is not a column of the data. Did you mean 'z'"),
        ("y ~ x + lgo(z)", "lgo", "Did you mean 'log'"),
        ("y ~ arcsinh(z)", "arcsinh", "Did you mean 'np.arcsinh'"),
        ("y ~ x + log(z", "(z", "never closed"),
        ("y ~ x) + z", ") +", "no opening bracket"),
        ("y ~ x z", "z", "operator such as"),
        ("y ~ x + * z", "* z", "A term is missing"),
        ("y ~ x ~ z", "~ z", "one '~'"),
        ("y = x", "= x", "Unexpected '='"),
        ("y ~ 'x'", "'x'", "backticks"),
        ("y ~ log(x y)", "log", "Cannot read"),
        ("y ~ x^2", "2", r"Write I\(x\^2\)"),
        ("y ~ x/2", "2", r"I\(x / 2\)"),
        ("x + z", "x + z", "no response"),
        ("y + x ~ z", "y + x", "one response"),
        ("y - x ~ z", "y - x", "one response"),
        ("x ~ z + x", "x", "also on the right side"),
        ("cbind(y) ~ x", "cbind", "at least two"),
        ("y ~ cbind(x, z)", "cbind", "whole left side"),
        ("y ~ x + 1 || g", "|| g", "own parentheses"),
        ("y ~ (1 | )", ")", "grouping column after"),
        ("y ~ (| g)", "| g", "effects before"),
        ("y ~ (1 | g | h)", "| h", "one bar"),
        ("y ~ (1 | g + h)", "g + h", "crossed groups"),
        ("y ~ (x | 1)", "1", "grouping column"),
        ("y ~ (0 | g)", "0", "no effects"),
        ("y ~ x:(1 | g)", "1 | g", "part of an interaction"),
        ("y ~ (shared(x) | g)", "shared", r"shared\(1 \| g\)"),
        ("y ~ (s(x) | g)", "s(x)", "part of a group term"),
        ("y ~ x + shared(x)", "shared", "given twice"),
        ("y ~ shared(x:g) + g*x", "g*x", "given twice"),
        ("y ~ shared(x):g", "shared", "whole term"),
        ("y ~ shared(shared(x))", "shared(shared", "nested"),
        ("y ~ shared(x, z)", "shared", "Join terms"),
        ("y ~ shared(x, tau=[0.5, 90])", "shared", "not 90"),
        ("y ~ shared(offset(x))", "offset", "no coefficient"),
        ("y ~ te(x, z, h, y)", "te(", "three"),
        ("y ~ s(x, bases='cr')", "s(x", "Did you mean 'basis'"),
        ("y ~ s(x):g", "s(", "by=g"),
        ("y ~ log(s(x))", "s(x", "term of its own"),
        ("y ~ s(x) + s(x, k=5)", "s(x, k", "given twice"),
        ("y ~ si(x)", "si", "at least two"),
    ],
)
def test_errors_point_at_the_place(table, formula, place, message):
    with pytest.raises(FormulaError, match=message) as raised:
        build(formula, table)
    *_, line, caret = str(raised.value).splitlines()
    assert line.strip() == formula
    assert line[caret.index("^") :].startswith(place)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x, k=2)", r"In s\(x, k=2\): k must be a whole number of at least 4"),
        ("s(x, basis='cosin')", "Did you mean 'cosine'"),
        ("s(x, degree=2)", "goes with basis='truncated'"),
        ("s(g)", "holds text"),
        ("si(x, h, by=z)", "by= takes categories"),
        ("h + s(x, by=h)", r"write C\(h\)"),
        ("x + s(x, by=g)", "already includes a linear term"),
        ("s(x, by=g) + s(x, by=C(h))", "both include a linear term"),
        ("si(x, 0*z)", "is constant"),
        ("local(x)", "at= must list"),
        ("local(x, at=1, degree=2)", "0 or 1"),
        ("local(x, at=1, bandwidth=0)", "bandwidth must be a positive"),
        ("bs(x, df=2)", "df must be a whole number of at least 3"),
        ("bs(x, knots=[9])", "strictly between"),
        ("bs(x, dff=4)", "dff"),
        ("scale(x, z)", "one number for each column"),
        ("poly(b, 2)", "at least 3 distinct values"),
        ("C(g, Treatment('q'))", "Cannot code"),
        ("C(g, levels=['a', 'b'])", "also hold 'c'"),
        ("I(3)", "one value for each row"),
        ("I(x > 1 and z > 0)", "Combine conditions with &"),
        ("(1 | I(x > 0))", "only one group"),
        ("(1 | x)", "group of its own"),
        ("(1 | g) + (x | g)", "Intercept of the groups g is given twice"),
        ("(1 | g) + shared(1 | g)", "given twice"),
    ],
)
def test_terms_that_cannot_be_built(table, right, message):
    with pytest.raises(BqregError, match=message):
        build(f"y ~ {right}", table)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    n = 200_000
    columns = {name: rng.normal(size=n) for name in ["y", *(f"x{i}" for i in range(9))]}
    return pd.DataFrame({**columns, "a": np.arange(n) % 10_000, "c": rng.integers(0, 5_000, n)})


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x1 + " * 20_001 + "x2", "limit of 100,000"),
        ("(" * 51 + "x1" + ")" * 51, "limit of 50 levels"),
        ("log(" * 51 + "x1" + ")" * 51, "limit of 50 levels"),
        ("I(" + "-" * 50_000 + "x1)", "limit of 150 operations"),
        ("I(" + "x1+" * 30_000 + "x1)", "limit of 150 operations"),
        ("*".join(f"v{i}" for i in range(60)), "limit of 20,000 terms"),
        (":".join(f"v{i}" for i in range(12_000)), "limit of 20,000 terms"),
        ("(" + "+".join(f"v{i}" for i in range(300)) + ")^300", "limit of 20,000 terms"),
        ("x1 + C(a % 500):C(c % 500)", r"from the term C\(a % 500\):C\(c % 500\)"),
        ("C(x1)", r"The term C\(x1\), with 200,000 levels"),
        ("bs(x1, df=150000)", r"The term bs\(x1, df=150000\)"),
        ("s(x1, k=150000)", r"The term s\(x1, k=150000\)"),
        ("(C(a % 200):C(c % 200) | c)", "effects of the groups c"),
    ],
    ids=range(13),
)
def test_limits_refuse_after_little_work(large, right, message):
    build("y ~ C(a % 2)", large[:4])
    with cProfile.Profile() as profile, pytest.raises(LimitError, match=message):
        build(f"y ~ {right}", large)
    # Counting calls does not depend on the machine's load. This many take about a second.
    assert pstats.Stats(profile).total_calls < 3_000_000


def test_formulas_within_the_limits_work(table):
    formula = "y ~ " + "(" * 50 + "x" + ")" * 50 + " + z" * 20_000 + " + " + "abs(" * 50 + "h" + ")" * 50
    assert build(formula, table).design.X.shape == (120, 4)


@pytest.mark.parametrize("missing", [0, 1])
@pytest.mark.parametrize(("right", "ratio"), [(".", 1.5), ("x1 + x2 + x3 + x4 + (1 | a)", 4)])
def test_peak_memory_is_a_small_multiple_of_the_design(large, right, ratio, missing):
    large = large.assign(x1=large.x1.mask(large.a < missing))
    tracemalloc.start()
    design = build(f"y ~ {right}", large).design
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ratio * design.X.nbytes


def test_numeric_formulas_import_nothing_slow():
    script = (
        "import sys; from bqreg.formula import build; x = list(range(30));"
        "build('y ~ bs(x) + s(log(x + 1))', {'y': x, 'x': x});"
        "print({'scipy.stats', 'scipy.interpolate'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
