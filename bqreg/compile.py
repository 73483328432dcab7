"""Fill the cache of compiled kernels, for a container image or a cluster: `python -m bqreg.compile`.

Name some of the families to compile only those. The cache lies beside the package, or in NUMBA_CACHE_DIR.

A kernel is compiled once for each combination of types that it is given, and None is a type of its own. So
the models here must reach every kernel with and without each optional argument. tests/test_compile.py checks
that they do.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import bqreg
from bqreg import errors, priors

__all__: list[str] = []

_ROWS = 300
_LEVELS = (0.25, 0.5, 0.75)
_SHORT: dict[str, Any] = {"draws": 20, "chains": 2, "seed": 0, "progress": False}


def _table() -> pd.DataFrame:
    rng, group = np.random.default_rng(0), np.arange(_ROWS) % 30
    x, z, noise, other = rng.normal(size=(4, _ROWS))
    y = x + np.sin(z) + rng.exponential(size=30)[group] + noise
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": group, "other": other, "event": y > 1})


def _fits(
    data: pd.DataFrame, formula: str, *methods: str, tau: Any = _LEVELS, **options: Any
) -> Iterator[Any]:
    model = bqreg.quantreg(formula, data, tau, **options)
    for method in methods or ["auto"]:
        result = model.fit(method, **_SHORT)
        result.get_prediction(data).summary_frame()
        yield result


def _linear(data: pd.DataFrame) -> Iterator[Any]:
    yield from _fits(data, "y ~ x", "auto", "gibbs", "vb")
    yield from _fits(data, "y ~ x", prior=priors.StudentT(3))
    yield bqreg.quantreg("y ~ x", data).fit(seed=0)  # a run of full length has its own check of convergence


def _smooths_and_groups(data: pd.DataFrame) -> Iterator[Any]:
    yield from _fits(data, "y ~ x + s(z) + (1 | g)", "auto", "gibbs", "vb")
    yield from _fits(data, "y ~ x + (1 | g)", prior={"g": priors.Wishart()})


def _shrinkage(data: pd.DataFrame) -> Iterator[Any]:
    for response, terms in itertools.product(("y", "binary(event)"), ("x + z", "x + s(z)")):
        yield from _fits(data, f"{response} ~ {terms}", tau=0.5, prior=priors.Horseshoe())


def _binary(data: pd.DataFrame) -> Iterator[Any]:
    for terms in ("x", "x + s(z)", "x + (1 | g)"):
        yield from _fits(data, f"binary(event) ~ {terms}", "auto", "gibbs", tau=0.5)


def _index(data: pd.DataFrame) -> Iterator[Any]:
    yield from _fits(data, "y ~ si(x, z)", tau=0.5)


def _empirical(data: pd.DataFrame) -> Iterator[Any]:
    model = bqreg.quantreg("y ~ x", data, likelihood="empirical")
    yield model.log_ratio(model.fit(**_SHORT).params)  # type: ignore[attr-defined]


def _latent(data: pd.DataFrame) -> Iterator[Any]:
    frontier = bqreg.frontier("y ~ x", data, firm="g").fit(**_SHORT)
    yield frontier.latent_density()
    yield bqreg.latent_quantreg("y ~ x", data, group="g", likelihood_power=1.0).fit(**_SHORT)
    one_row_each = data.assign(g=np.arange(_ROWS))
    yield bqreg.latent_quantreg("event ~ x", one_row_each, group="g", family="binary").fit(**_SHORT).predict()


FAMILIES: dict[str, Callable[[pd.DataFrame], Iterator[Any]]] = {
    family.__name__[1:].replace("_", "-"): family
    for family in (_linear, _smooths_and_groups, _shrinkage, _binary, _index, _empirical, _latent)
}


def main(arguments: list[str] | None = None) -> None:
    """Fit a small model of each kind, and print how long each family took."""
    parser = argparse.ArgumentParser("python -m bqreg.compile", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}; by default all")
    names = parser.parse_args(arguments).families or list(FAMILIES)
    if unknown := [name for name in names if name not in FAMILIES]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(FAMILIES)}.")
    with errors.collecting():  # these short fits would warn that they have not converged
        for name in names:
            began = time.perf_counter()
            list(FAMILIES[name](_table()))
            print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
