"""Results built on draws from known distributions, so that what they should report is known too."""

import numpy as np
import pandas as pd
import pytest

from bqreg.fit import Fit, GroupDraws
from bqreg.formula import build
from bqreg.results.quantile import QuantileResult


def _make_result(formula, data, tau=0.5, mean=1.0, sd=0.1, draws=500, weights=None, **fields):
    """Coefficients are independent N(mean, sd²), (K, p); the raw posterior has half that spread."""
    frame = build(formula, data, weights=weights, context=fields.pop("context", None))
    terms, levels = frame.design.terms, np.atleast_1d(tau).astype(float)
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(4, draws, len(levels), len(terms.columns)))
    noise = sd * (noise - noise.mean(axis=(0, 1)))
    groups = []
    for term in terms.groups:
        level_map = np.ones((len(levels), 1)) if term.shared else np.eye(len(levels))
        m, q = level_map.shape[1], len(term.columns)
        centres = generator.normal(size=(m, len(term.labels), q))
        effects = (centres + generator.normal(0, 0.2, (4 * draws, *centres.shape))).astype(np.float32)
        covariance = np.broadcast_to(np.array([[4.0, 1.0], [1.0, 1.0]])[:q, :q], (4, draws, m, q, q))
        groups.append(
            GroupDraws(effects, level_map, covariance, effects.mean(axis=0, keepdims=True, dtype=float))
        )
    settings = {
        "tau": levels,
        "scalar_tau": np.ndim(tau) == 0,
        "likelihood": "laplace",
        "method": "gibbs",
        "cov_type": "sandwich",
        "weight_type": "frequency",
        "posterior": (mean + noise / 2)[..., : terms.n_linear],
        "coefficients": (mean + noise).reshape(4 * draws, *noise.shape[2:]),
        "scale": np.full((4, draws, len(levels)), 0.1),
        "groups": tuple(groups),
    }
    settings |= fields
    raw = settings["coefficients"].mean(axis=0, keepdims=True) if groups else None
    return QuantileResult(frame, Fit(**settings, raw_coefficients=raw))


@pytest.fixture(scope="session")
def make_result():
    return _make_result


@pytest.fixture
def rows():
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"x": generator.uniform(-2, 2, 120), "z": generator.normal(size=120)})
    table["y"] = 1 + table["x"] + generator.logistic(size=120)
    return table.assign(g=list("abcdef") * 20, h=np.repeat([10, 20, 30], 40), w=np.tile([1, 2, 3], 40))


@pytest.fixture
def pyplot():
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
