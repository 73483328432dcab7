# %% [markdown]
# # How efficient are rice farms?
#
# Each of 171 Indonesian rice farms was observed in six seasons. How far below the best attainable harvest
# does a farm usually fall, do the six regions differ, and can the best farms be named?
#
# A stochastic frontier splits what the inputs leave unexplained into noise and a lasting shortfall V ≥ 0.
# With the harvest in logarithms, exp(−V) is the farm's efficiency. The distribution of V is learnt from the
# data.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import bqreg

farms = bqreg.datasets.load("rice_farms")
farms["season"] = farms.groupby("id").cumcount() + 1
formula = (
    "log(goutput) ~ log(size) + log(seed) + log(urea) + log(phosphate + 1) + log(totlabor)"
    " + varieties + C(season)"
)
pooled = bqreg.frontier(formula, farms, firm="id", kind="production").fit(seed=0)

# %% [markdown]
# ## One distribution for all farms does not fit
#
# Shortfalls from a frontier should leave a long tail of poor farms. Here the long tail is of good ones,
# and the fit says so. Regions that differ in their typical harvest could cause that, so let the quantiles
# of V depend on the region.

# %%
result = bqreg.frontier(formula, farms, firm="id", inefficiency="~ region", kind="production").fit(seed=0)
inputs = [name for name in result.params.index if name.startswith("log")]
table = pd.concat([result.params.rename("elasticity"), result.conf_int()], axis=1).loc[inputs]
print(f"returns to scale {table['elasticity'].sum():.2f}")
print(f"sd of the noise {result.noise_sd:.2f}, and of V within a region {result.latent_sd:.2f}")
table.round(2)

# %% [markdown]
# The warning is gone. Land matters most, and the elasticities sum to about one: doubling every input
# doubles the harvest. The standard deviation of the seasonal noise is about three times that of the lasting
# differences between farms in a region.
#
# ## Efficiency by region

# %%
region = farms.groupby("id")["region"].first()
for name, fitted in {"by region": result, "pooled": pooled}.items():
    print(f"mean efficiency, {name}: {fitted.efficiency['mean'].mean():.2f}")
result.efficiency["mean"].groupby(region, observed=True).agg(["size", "mean", "min", "max"]).round(2)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
result.plot_efficiency_density({"region": ["ciwangi", "malausma"]}, alpha=0.5, ax=left)
result.plot_efficiency(ax=right)

# %% [markdown]
# The typical farm gets about 82% of the frontier harvest. On the left, with 50% bands, are the best and the
# worst region: Ciwangi has farms at the frontier and a long tail below it, while Malausma's farms lie
# together near 0.8. The model cannot say why. Poorer soil in a region would look just like poorer farming.
#
# ## Can the best farms be named?

# %%
ranks = result.rank_probabilities()
best = pd.DataFrame({"region": region, "P(best)": ranks[1], "P(top 10%)": ranks.loc[:, :17].sum(axis=1)})
best.join(result.efficiency).nlargest(5, "P(top 10%)").round(2)

# %% [markdown]
# A leading group can be named, but not a winner: the five strongest candidates are all in Ciwangi and are
# each likely to be in the top tenth, yet none has more than about one chance in ten of being the best.
#
# The average farm falls 13% to 18% short of the frontier, depending on whether regions are told apart. That
# level rests on where the frontier is placed, and deserves less trust than the elasticities do.
