# %% [markdown]
# # A first analysis: Engel's food budgets
#
# Ernst Engel's 235 Belgian working-class households spent more on food the more they earned. Does an
# extra franc go to food alike in frugal and in lavish households?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import bqreg

engel = bqreg.datasets.load("engel")
result = bqreg.quantreg("foodexp ~ income", engel, tau=[0.1, 0.25, 0.5, 0.75, 0.9]).fit(seed=0)
result.plot_quantiles("income")
result.params.round(2)

# %% [markdown]
# The lines fan out: richer households differ more. The slope is the share of an extra franc that goes
# to food, and it rises with the level.

# %%
result.plot_coefficients("income")
print(result.contrast("income", tau=(0.9, 0.1)).round(3))
print(result.test_equal_slopes())

# %% [markdown]
# ## Why the intervals are corrected
#
# The asymmetric Laplace likelihood estimates the right quantile, but its raw, uncorrected posterior has the
# right width only for Laplace errors of constant spread. Here the raw posterior is about half as wide as it
# should be.

# %%
spread = {"raw posterior": result.posterior.std(), "corrected": result.draws.std()}
pd.DataFrame(spread).xs("income", level="term").round(3)

# %% [markdown]
# To see which is right, simulate budgets with the same incomes and a known slope at τ = 0.9, and count
# how often each 95% interval holds it.

# %%
rng = np.random.default_rng(0)
slope = 0.55 + 0.1 * stats.norm.ppf(0.9)
bounds = {"raw posterior": [], "corrected": []}
for _ in range(100):
    budgets = engel.assign(foodexp=80 + engel.income * rng.normal(0.55, 0.1, len(engel)))
    fit = bqreg.quantreg("foodexp ~ income", budgets, tau=0.9).fit(seed=rng)
    bounds["raw posterior"].append(fit.posterior["income"].quantile([0.025, 0.975]))
    bounds["corrected"].append(fit.conf_int().loc["income"])

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, (name, found) in zip(axes, bounds.items(), strict=True):
    lower, upper = np.transpose(found)
    holds = (lower <= slope) & (slope <= upper)
    ax.vlines(np.arange(100), lower, upper, colors=np.where(holds, "#0072B2", "#D55E00"))
    ax.axhline(slope, color="black", linewidth=1)
    ax.set(title=f"{name}: {holds.sum()} of 100 hold the truth", xlabel="simulated data set")
axes[0].set_ylabel("slope at τ = 0.9")
plt.show()

# %% [markdown]
# ## Conclusion
#
# A frugal household (τ = 0.1) puts about 0.39 of an extra franc into food and a lavish one (τ = 0.9)
# about 0.69. The difference is far beyond its uncertainty, even with intervals twice as wide as the raw
# posterior's. A regression on the mean would report one slope, and miss this.
