# %% [markdown]
# # Fixed effects: the union premium along the wage distribution
#
# Union members earn more, but they may differ from other workers in ways that no column records. A panel can
# compare each man with himself. This one follows 545 young men from 1980 to 1987.

# %%
import bqreg

wages = bqreg.datasets.load("wagepan")
levels = [0.2, 0.35, 0.5, 0.65, 0.8]
pooled = bqreg.quantreg("lwage ~ union + married + educ + exper + C(year)", wages, levels).fit(
    seed=0, groups="nr"
)
within = bqreg.quantreg("lwage ~ union + married | nr + year", wages, levels).fit(seed=0)
bqreg.side_by_side({"pooled": pooled, "within": within}, "mean").xs("union", level="term").round(3)

# %% [markdown]
# The factors after the bar get an effect for each of their categories, at each level of τ. Over two thirds
# of the pooled premium is a difference between men. Schooling cannot be in the second model, since it never
# changes within a man. If you add it, bqreg leaves it out and says so in the summary.

# %% [markdown]
# ## Does the union lift bad years more than good ones?
#
# Once each man has a fixed effect, a low τ describes a bad year for a given man, and not a low-paid man.
# The intervals are clustered by man. With only eight years each, the slopes in the tails would be biased
# towards the median's, and a jackknife has corrected them.

# %%
within.plot_coefficients()
within.contrast("union", tau=(0.2, 0.8)).round(3)

# %% [markdown]
# It does not: the premium is about 5% throughout.
#
# ## The effects
#
# The summary does not print the fixed effects. The first factor's effects include the intercept, and those
# of the years average zero.

# %%
within.group_effects["year"].loc[0.5].round(2)
