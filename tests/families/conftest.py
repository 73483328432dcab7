"""A table with a censored, a binary and a count response, and a fit to each."""

import numpy as np
import pandas as pd
import pytest

from tests.families.responses import FORMULAS, fit


@pytest.fixture(scope="session")
def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "u": rng.random(400), "kind": list("abcd") * 100})
    data["cap"], data["exposure"] = rng.uniform(1, 3, 400), rng.uniform(1, 100, 400)
    data["latent"] = 0.5 + data["x"] + rng.normal(size=400)
    data["y"], data["won"] = data["latent"].clip(-0.5, data["cap"]), np.where(data["latent"] > 0, "yes", "no")
    data["events"] = rng.poisson(data["exposure"] / 20 * np.exp(0.4 * data["x"]))
    return data.assign(copies=rng.integers(1, 4, 400))


@pytest.fixture(scope="session")
def fits(table):
    return {kind: fit(formula, table, [0.25, 0.5, 0.75]) for kind, formula in FORMULAS.items()}
