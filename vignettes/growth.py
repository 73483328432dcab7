# %% [markdown]
# # Groups and shared terms: how jaws grow
#
# Potthoff and Roy measured a distance in the skull, in millimetres, in 27 children at ages 8, 10, 12
# and 14. Do boys grow faster than girls? And how far may one child's measurement stray from that child's
# own growth line?

# %%
import bqreg

children = bqreg.datasets.load("orthodont")
children["years"] = children["age"] - 11
levels = [0.1, 0.5, 0.9]

# %% [markdown]
# ## Does growth differ between levels?
#
# Each child is larger or smaller than others throughout, so the child's effect is `shared`: one value for
# all levels. Four rows for each child are too few to estimate a separate effect at each level. In the first
# model, the other terms vary across levels.

# %%
varying = bqreg.quantreg("distance ~ Sex * years + shared(1 | Subject)", children, levels).fit(seed=0)
print(varying.params.round(2))
print(varying.test_equal_slopes(["years", "Sex[T.Male]:years"]))

# %% [markdown]
# Nothing suggests that the rates of growth change with the level, so they can be shared too. The
# coefficient of sex still varies, since boys' measurements may scatter more than girls'.

# %%
formula = "distance ~ Sex + shared(years + Sex:years) + shared(1 | Subject)"
shared = bqreg.quantreg(formula, children, levels).fit(seed=0)
shared.conf_int().loc[0.5].assign(estimate=shared.params[0.5]).round(2)

# %% [markdown]
# Sharing narrows the interval for the boys' extra growth, most of all in the tails. Below is the ratio of
# the standard errors. Three independent samples would give 0.58. The gain at the median is smaller, because
# the levels use the same rows and the intervals allow for that.

# %%
(shared.bse / varying.bse).loc["Sex[T.Male]:years"].round(2)

# %% [markdown]
# ## Between children and within them

# %%
shared.plot_group_effects()
shared.group_sd["Subject"].round(2)

# %%
at_eleven = {"Sex": ["Female", "Male"], "years": [0, 0]}
shared.predict(at_eleven, population=True).set_axis(at_eleven["Sex"]).round(1)

# %% [markdown]
# ## Conclusion
#
# Girls grow about 0.5 mm a year, and boys about 0.3 mm a year more; the interval for that difference
# excludes zero. Children of one sex differ from each other with a standard deviation near 2 mm. Around a
# child's own line, the levels 0.1 and 0.9 lie about 1 mm to either side for girls and 1.5 mm for boys. With
# only four rows for each child, each line is somewhat overfitted, so those last figures are a little too
# small.
