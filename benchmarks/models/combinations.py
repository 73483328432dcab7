"""Which features each kind of model takes, found by fitting every pair."""

import argparse
import inspect
import warnings

import numpy as np
import pandas as pd

import bqreg
from benchmarks.helpers.tables import print_table
from bqreg import priors

# The left side of the formula, a term that is always on its right, and the model's own arguments.
MODELS = {
    "plain": ("y", "", {}),
    "`censored`": ("censored(cut, lower=0)", "", {}),
    "`binary`": ("binary(y > 0)", "", {}),
    "`count`": ("count(events)", "", {}),
    "`Surv`": ("Surv(y, t > 0.2)", "", {}),
    "`si()`": ("y", "si(a, b, k=5)", {}),
    "empirical": ("y", "", {"likelihood": "empirical"}),
    "`cbind`": ("cbind(y, other)", "", {"directions": 4}),
    "`local()`": ("y", "local(t, at=[0.5])", {}),
    "latent": ("y", "", {"group": "firm"}),
}

# The right side, the arguments of the model and those of `fit`.
FEATURES = {
    "Several levels": ("x", {}, {}),
    "`shared()`": ("shared(x)", {}, {}),
    "`constraints=`": ("x", {"constraints": {"x": [1, 2]}}, {}),
    "`s()`": ("x + s(u, k=6)", {}, {}),
    "Group effects": ("x + (1 | g)", {}, {}),
    "Absorbed factors": ("x | g", {}, {}),
    "`si()`": ("x + si(a, b, k=5)", {}, {}),
    "`local()`": ("x + local(t, at=[0.5])", {}, {}),
    "`offset()`": ("x + offset(u)", {}, {}),
    "Frequency weights": ("x", {"weights": "copies"}, {}),
    "Sampling weights": ("x", {"weights": "t", "weight_type": "sampling"}, {}),
    "`Normal` prior": ("x", {"prior": {"x": priors.Normal(0, 3)}}, {}),
    "`Differences` prior": ("x", {"prior": {"x": priors.Differences(1.0)}}, {}),
    "Shrinkage priors": ("x", {"prior": {"x": priors.Horseshoe()}}, {}),
    "`scale=`": ("x", {"scale": 0.5}, {}),
    '`likelihood="empirical"`': ("x", {"likelihood": "empirical"}, {}),
    '`method="gibbs"`': ("x", {}, {"method": "gibbs"}),
    '`method="vb"`': ("x", {}, {"method": "vb"}),
    '`cov_type="cluster"`': ("x", {}, {"groups": "g"}),
    "Two-way clusters, strata": ("x", {}, {"groups": ["g", "firm"]}),
    '`cov_type="hac"`': ("x", {}, {"time": "t"}),
    '`cov_type="driscoll-kraay"`': ("x", {}, {"cov_type": "driscoll-kraay", "time": "g"}),
    '`cov_type="slba"`': ("x", {}, {"cov_type": "slba"}),
}


def sample(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "a", "b", "other"])
    data = data.assign(u=rng.random(n), t=rng.random(n), copies=rng.integers(1, 3, n))
    data = data.assign(g=rng.integers(25, size=n), firm=np.arange(n) // 5)
    data["y"] = 1 + data["x"] + np.tanh(data["a"] + data["b"]) + rng.normal(size=n)
    return data.assign(cut=data["y"].clip(lower=0), events=rng.poisson(np.exp(data["y"] / 2)))


def combines(model, feature, data):
    (left, model_term, arguments), (right, more, options) = MODELS[model], FEATURES[feature]
    build = bqreg.latent_quantreg if "group" in arguments else bqreg.quantreg
    if not more.keys() <= inspect.signature(build).parameters.keys():
        return False
    formula = f"{left} ~ {right}" if model_term in right else f"{left} ~ {model_term} + {right}"
    try:
        unfitted = build(formula, data, tau=[0.3, 0.45], **arguments | more)
        short = {} if options.get("method") == "vb" else {"warmup": 20, "chains": 1}
        result = unfitted.fit(draws=20, seed=0, progress=False, **short, **options)
    except bqreg.BqregError:
        return False
    assert np.isfinite(result.tidy()["mean"]).all(), formula
    return True


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", bqreg.BqregWarning)
    data = sample()
    rows = [
        {"": feature, **{model: "yes" if combines(model, feature, data) else "no" for model in MODELS}}
        for feature in FEATURES
    ]
    print_table(rows, "What combines with what")


if __name__ == "__main__":
    main()
