# %% [markdown]
# # Survival times: how much longer under hormonal therapy?
#
# A hazard ratio says that a therapy helps, but not by how many months. Quantiles of the survival time do.
# This trial of the German Breast Cancer Study Group followed 686 women until recurrence or death. The times
# of 56% of them are censored, because follow-up ended first.

# %%
import numpy as np
import pandas as pd

import bqreg

trial = bqreg.datasets.load("gbsg").assign(years=lambda table: table.rfstime / 365.25)
overall = bqreg.quantreg("Surv(years, status) ~ 1", trial, [0.25, 0.5, 0.75]).fit(seed=0)
overall.conf_int().assign(estimate=overall.params.unstack()).round(2)

# %% [markdown]
# Without covariates these are the quantiles of Kaplan and Meier's curve. That curve never falls to a quarter,
# so the upper quartile is not known, and bqreg says so.
#
# ## The effect of the therapy
#
# On the log scale, a coefficient is the logarithm of the factor by which a covariate stretches the time.

# %%
levels = [0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45]
formula = "Surv(log(years), status) ~ hormon + log(nodes) + log1p(pgr)"
result = bqreg.quantreg(formula, trial, levels).fit(seed=0)
result.plot_coefficients(["hormon", "log(nodes)", "log1p(pgr)"])
np.exp(result.contrast("hormon")[["mean", "lower", "upper"]]).loc[[0.1, 0.25, 0.4]].round(2)

# %% [markdown]
# The therapy lengthens the time by 40 to 50%, and about equally at each level. More affected lymph nodes
# shorten it at every level, and more progesterone receptors lengthen it.
#
# ## Survival curves
#
# Averaged over the women of each arm, the fitted curves should follow that arm's Kaplan-Meier curve. They are
# drawn only between the fitted levels.

# %%
result.plot_survival(by="hormon", original_scale=True)

# %% [markdown]
# For a woman with three affected nodes and 30 fmol/l of receptors, here is the chance to be alive and free of
# recurrence after two and three years.

# %%
woman = pd.DataFrame(
    {"hormon": [0, 1], "nodes": 3, "pgr": 30}, index=pd.Index(["none", "hormonal"], name="therapy")
)
result.survival_function([2, 3], woman, original_scale=True).round(2)

# %% [markdown]
# ## Do the covariates predict?
#
# Cross-validation allows for the censoring. A lower loss is better.

# %%
simple = "Surv(log(years), status) ~ hormon"
fits = {
    name: bqreg.cross_validate(text, trial, 0.25, seed=0, n_jobs=1)
    for name, text in {"therapy": simple, "all": formula}.items()
}
bqreg.compare(fits).round(3)
