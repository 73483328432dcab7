"""`python -m bqreg.compile` leaves nothing to compile.

The tests run this file as a script, since only a fresh process shows which machine code the command loads.
"""

import ast
import importlib
import inspect
import json
import os
import pkgutil
import subprocess
import sys
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bqreg
from bqreg import compile as command
from bqreg import errors, priors
from bqreg.numerics import cache_key
from bqreg.numerics.compiler import Kernel

SHORT = {"draws": 40, "chains": 2, "seed": 0, "progress": False}
SURVEY = {"weights": "weight", "weight_type": "sampling"}
# A formula, the arguments of `quantreg`, and those of `fit`.
MODELS = [
    ("y ~ 1", {}, {}),
    ("y ~ x + f", {"tau": [0.02, 0.5]}, {}),
    ("y ~ x", {"weights": "copies"}, {"cov_type": "robust"}),
    ("y ~ x", SURVEY, {"groups": "g", "strata": "stratum"}),
    ("y ~ x", {}, {"groups": ["g", "year"]}),
    ("y ~ x", {}, {"time": "row"}),
    ("y ~ x + offset(z)", {"prior": priors.Normal(0, 1)}, {}),
    ("y ~ shared(x) + z", {"tau": [0.3, 0.7]}, {}),
    ("visits ~ single + flag", {}, {}),
    ("y ~ x | g", {}, {}),
    ("y ~ x | g + year", {"weights": "copies"}, {"groups": "g"}),
    ("y ~ x + C(many)", {}, {}),
    ("y ~ bs(x, df=5)", {}, {"method": "vb"}),
    ("y ~ s(z, shape='increasing')", {}, {}),
    ("y ~ s(z, by=f)", SURVEY, {}),
    ("y ~ te(x, z)", {}, {}),
    ("y ~ s(x) + s(z) + (1 | g)", {}, {}),
    ("y ~ flag + s(x) + s(z)", {"prior": priors.StudentT(3)}, {"method": "vb"}),
    ("y ~ x + s(z)", {"prior": priors.StudentT(3), "tau": [0.3, 0.7]}, {}),
    ("y ~ x + (1 + x | g) + (1 | year)", {}, {}),
    ("y ~ x + (1 | g)", {"weights": "copies"}, {"method": "gibbs"}),
    ("y ~ x + z + (1 | g)", {"prior": priors.Horseshoe()}, {}),
    ("binary(flag) ~ x", {"weights": "copies", "tau": [0.3, 0.7]}, {}),
    ("binary(flag) ~ s(z)", {}, {}),
    ("binary(flag) ~ x + s(z) + (1 | g)", {"prior": priors.StudentT(3)}, {}),
    ("count(visits) ~ x", {}, {}),
    ("count(visits) ~ s(z)", {}, {}),
    ("censored(floored, lower=-1) ~ x", {}, {}),
    ("Surv(duration, observed) ~ x", {"tau": 0.3}, {}),
    ("cbind(y, z) ~ x", {"tau": 0.2, "directions": 4}, {}),
    ("y ~ x + local(z, at=[0.0], degree=1)", {}, {}),
    ("y ~ flag + si(x, z)", {"weights": "copies", "tau": [0.3, 0.7]}, {}),
    ("y ~ x", {"likelihood": "empirical", "tau": [0.3, 0.7], "prior": priors.StudentT(3)}, {}),
]


def table(rows=240):
    rng, row = np.random.default_rng(1), np.arange(rows)
    x, z, noise = rng.normal(size=(3, rows))
    y = x + np.tanh(z) + rng.normal(size=40)[row % 40] + noise
    return pd.DataFrame({"y": y, "x": x, "z": z, "row": row, "g": row % 40, "year": row // 40}).assign(
        f=rng.choice(list("ab"), rows),
        many=row % 70,
        stratum=row % 4,
        weight=rng.lognormal(0, 0.3, rows),
        copies=rng.integers(1, 4, rows),
        single=x.astype(np.float32),
        flag=y > 0,
        visits=rng.poisson(np.exp(1 + 0.3 * x)),
        floored=np.maximum(y, -1),
        duration=np.exp(y / 3),
        observed=rng.random(rows) < 0.85,
    )


def results(data):
    """A label and a result for each of many models."""
    for formula, arguments, options in MODELS:
        yield formula, bqreg.quantreg(formula, data, **arguments).fit(**SHORT, **options)
    yield "Dask", bqreg.quantreg("y ~ x + z", dd.from_pandas(table(3000), npartitions=2)).fit(**SHORT)
    yield "frontier", bqreg.frontier("y ~ x", data, firm="g", inefficiency="~ stratum").fit(**SHORT)
    for response, options in [
        ("y", {"group": "g", "likelihood_power": 0.5, "latent": "~ stratum"}),
        ("flag", {"group": "g", "family": "binary"}),
        ("flag", {"group": "row", "family": "binary", "latent": "~ f + z"}),
    ]:
        yield f"latent {options}", bqreg.latent_quantreg(f"{response} ~ x", data, **options).fit(**SHORT)


def use(result, data):
    """Call those of the common methods that the result has and that suit its model."""
    calls = [
        lambda: str(result.summary()),
        lambda: result.get_prediction(data).summary_frame(),
        lambda: result.get_prediction(data[:1], population=True).summary_frame(),
        lambda: result.conf_int(uniform=True),
        lambda: result.marginal_effects(),
        lambda: result.test_terms(),
        lambda: result.score(data),
        lambda: result.simulate(data[:5]),
        lambda: result.latent_density(),
        lambda: result.mode,
    ]
    for call in calls:
        try:
            call()
        except (AttributeError, TypeError, bqreg.BqregError):
            continue


def kernels_that_python_calls(node, namespace):
    """The kernels that some source mentions outside of compiled functions."""
    if isinstance(node, ast.FunctionDef):
        if {"kernel", "inlined"} & {ast.unparse(decorator) for decorator in node.decorator_list}:
            return
        variables = {part.arg for part in ast.walk(node) if isinstance(part, ast.arg)}
        names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
        variables |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
        namespace = {name: value for name, value in namespace.items() if name not in variables}
    value = None
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        value = namespace.get(node.id)
    elif isinstance(node, ast.Attribute) and inspect.ismodule(
        owner := namespace.get(ast.unparse(node.value))
    ):
        value = vars(owner).get(node.attr)
    if isinstance(value, Kernel):
        yield value
    for child in ast.iter_child_nodes(node):
        yield from kernels_that_python_calls(child, namespace)


def record_classes(kind):
    if hasattr(kind, "instance_class"):
        yield kind.instance_class
    for member in getattr(kind, "types", ()):
        yield from record_classes(member)


def survey():
    """Run the command and then many models, and say what was left out."""
    kernels, called = set(), set()
    for info in pkgutil.walk_packages(bqreg.__path__, "bqreg."):
        module = importlib.import_module(info.name)
        kernels |= {value for value in vars(module).values() if isinstance(value, Kernel)}
        source = ast.parse(Path(module.__file__).read_text(encoding="utf-8"))
        called |= set(kernels_that_python_calls(source, vars(module)))

    def signatures():
        return {f"{kernel.__name__}{types}" for kernel in kernels for types in kernel.signatures}

    with warnings.catch_warnings(record=True) as warned:
        command.main([])
    found = {"warnings": [str(warning.message) for warning in warned], "later": [], "outside the key": []}
    found["never reached"] = [kernel.__name__ for kernel in called if not kernel.signatures]
    known, data = signatures(), table()
    with errors.collecting():
        for label, result in results(data):
            use(result, data)
            found["later"] += [f"{label}: {signature}" for signature in signatures() - known]
            known = signatures()
    for kernel in called:
        list(cache_key.describe(kernel, covered := {}))
        classes = (cls for types in kernel.signatures for kind in types for cls in record_classes(kind))
        found["outside the key"] += {f"{kernel.__name__}: {cls}" for cls in classes if id(cls) not in covered}
    return found | {"called": len(called)}


@pytest.fixture(scope="module")
def findings():
    environment = os.environ | {"PYTHONPATH": str(Path(bqreg.__file__).parent.parent)}
    done = subprocess.run([sys.executable, "-P", __file__], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


# One test, so that parallel workers do not each run the script.
def test_the_command_reaches_every_kernel_with_all_the_types_that_models_give_it(findings):
    assert findings.pop("called") > 20
    assert findings == {"never reached": [], "later": [], "warnings": [], "outside the key": []}


if __name__ == "__main__":
    print(json.dumps(survey()))
