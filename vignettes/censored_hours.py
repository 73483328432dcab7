# %% [markdown]
# # Hours of work, when many work none
#
# Of the 753 married women in Mroz's sample from 1975, 325 did no paid work. How much does a young
# child change the hours that a woman works, and is that the same for those who work little and those
# who work a lot?

# %%
import matplotlib.pyplot as plt
import pandas as pd

import bqreg

mroz = bqreg.datasets.load("mroz")
mroz["other_income"] = (mroz.fincome - mroz.wage * mroz.hours) / 1000
covariates = "youngkids + oldkids + age + education + experience + I(experience^2) + other_income"
(mroz.hours == 0).groupby(mroz.youngkids.clip(upper=2)).agg(women="size", share_not_working="mean").round(2)

# %% [markdown]
# ## Zero is a limit
#
# Think of each woman as having desired hours, which may be negative; she works those hours, or none.
# `censored` models the quantiles of desired hours, and assumes nothing about the shape or the
# spread of the errors. Two shortcuts are common: treat the zeros as ordinary values, or drop them.

# %%
censored = bqreg.quantreg(f"censored(hours, lower=0) ~ {covariates}", mroz, [0.4, 0.5, 0.6, 0.75, 0.9]).fit(
    seed=0
)
medians = {
    "zeros kept": bqreg.quantreg(f"hours ~ {covariates}", mroz).fit(seed=0).params,
    "zeros dropped": bqreg.quantreg(f"hours ~ {covariates}", mroz[mroz.hours > 0]).fit(seed=0).params,
    "censored": censored.params[0.5],
    "its standard error": censored.bse[0.5],
}
pd.DataFrame(medians).loc[["youngkids", "age", "education", "experience"]].round()

# %% [markdown]
# At the median, a child under six lowers desired hours by about 1,200 a year. Both shortcuts give half of
# that or less: keeping the zeros flattens the fit, and dropping them keeps only the mothers who work
# despite their children. Dropping them even reverses the sign of education.
#
# ## Across the distribution

# %%
axes = censored.plot_coefficients(["youngkids", "education"])
censored.contrast("youngkids", tau=(0.9, 0.5)).round(2)

# %% [markdown]
# The effect is negative at every level, and about half as large at τ = 0.9 as at the median. The interval
# for that difference excludes zero, though its size is very uncertain.
#
# Predictions are the quantiles of hours worked, which stop at zero. Here they are for a woman of 35
# whose other covariates are at their medians. The points are all the women in the sample.

# %%
_, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for children, ax in enumerate(panels):
    censored.plot_quantiles("experience", at={"youngkids": children, "age": 35}, alpha=None, ax=ax)
    ax.set(title=["No young child", "One young child"][children], xlim=(0, 17), ylim=(-100, 3500))

# %% [markdown]
# ## What the data cannot say
#
# A quantile that lies at zero tells nothing about desired hours. At low levels that is so for nearly
# every mother of a young child, and the fit says so.

# %%
low = bqreg.quantreg(f"censored(hours, lower=0) ~ {covariates}", mroz, [0.05, 0.2]).fit(seed=0)
low.exceedances()[["n"]].rename(columns={"n": "women whose quantile is above zero"})

# %% [markdown]
# ## Working or not
#
# `binary` asks only whether desired hours are positive. Its coefficients have no units, so read it
# through probabilities: here, averaged over the sample with each woman given 0, 1 and 2 young children.

# %%
works = bqreg.quantreg(f"binary(participation) ~ {covariates}", mroz, [0.25, 0.5, 0.75]).fit(seed=0)
pd.Series({n: works.predict_proba(mroz.assign(youngkids=n)).mean() for n in range(3)}).round(2)

# %% [markdown]
# ## Conclusion
#
# A young child goes with about 1,200 fewer desired hours at the median and about 600 fewer among the women
# who work most, and with a fall in the probability of working from about 64% to 36%. Ignoring the censoring
# hides at least half of the effect at the median. These are associations: women choose children and work
# together.
