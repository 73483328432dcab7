# %% [markdown]
# # How hot could tomorrow be?
#
# A heat warning needs an upper bound, not an average: given the season and one day's maximum temperature in
# Melbourne, what will the next day's exceed only once in 20, 50 or 200 times? Five years hold about nine
# days beyond the last of these. Empirical likelihood fits the three levels together without assuming a
# distribution for the errors. The most extreme level can then share its slopes with the others, and a test
# says whether the data allow that.
#
# We fit 1981-1985 and keep 1986-1990 for checking. `summer` runs from -1 in late July to 1 in late January.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bqreg

days = bqreg.datasets.load("melbourne")
days = days.assign(yesterday=days.tmax.shift(), summer=np.cos(2 * np.pi * (days.time - 25 / 365))).dropna()
early, late = days[days.time < 1986], days[days.time >= 1986]
levels = [0.95, 0.98, 0.995]

separate = bqreg.quantreg("tmax ~ yesterday + summer", early, levels, likelihood="empirical").fit(seed=0)
separate.plot_coefficients(["yesterday", "summer"])

# %% [markdown]
# Each slope's interval widens towards the extreme, and one value would fit inside all three.
#
# ## Common slopes, and a compromise
#
# `shared()` makes the slopes equal. There are then nine moment conditions for five parameters, which leaves
# four degrees of freedom to test the restriction. `Differences` is the softer choice: a heavy-tailed prior
# that shrinks the slopes of neighbouring levels towards each other, but allows large differences if the
# data show them.

# %%
formula = "tmax ~ shared(yesterday + summer)"
common = bqreg.quantreg(formula, early, levels, likelihood="empirical").fit(seed=0)
prior = {"yesterday": bqreg.priors.Differences(0.02, df=3), "summer": bqreg.priors.Differences(0.2, df=3)}
shrunk = bqreg.quantreg(separate.formula, early, levels, likelihood="empirical", prior=prior).fit(seed=0)
fits = {"separate": separate, "shrunk": shrunk, "common": common}

print(common.test_overidentification())
slopes = {name: pd.DataFrame({"mean": fit.params[0.995], "se": fit.bse[0.995]}) for name, fit in fits.items()}
pd.concat(slopes, axis=1).drop("Intercept").round(3)

# %% [markdown]
# The test, a conservative one, does not reject. Sharing the slopes about halves their standard errors at
# τ = 0.995, and the prior goes part of the way.
#
# ## Do the bounds hold in the next five years?
#
# `d` compares the days above a bound with the number expected. It is roughly standard normal if the bound
# is right, and positive if the bound is too low.

# %%
checks = {name: fit.exceedances(late)[["observed", "expected", "d"]] for name, fit in fits.items()}
pd.concat(checks, axis=1).round(1)

# %%
summer = late[late.time.between(1986.8, 1987.3)]
bound = common.get_prediction(summer).summary_frame().loc[0.995]
_, ax = plt.subplots(figsize=(8, 3.5))
day = (summer.time - 1987) * 365
ax.fill_between(day, bound.lower, bound.upper, color="#D55E00", alpha=0.3, linewidth=0)
ax.plot(day, bound["mean"], color="#D55E00", linewidth=1, label="1-in-200 bound, with its 95% interval")
ax.plot(day, summer.tmax, ".", color="black", markersize=4, label="observed")
ax.set(xlabel="days from 1 January 1987", ylabel="maximum (°C)", ylim=(5, None))
ax.legend(loc="lower center", ncols=2, frameon=False)

# %% [markdown]
# ## Conclusion
#
# The bounds of all three models are exceeded about as often as they should be on years that they have not
# seen, so the simplest will do. Under it the bound rises by two thirds of a degree for each degree of the
# day before. At the height of summer:

# %%
after = pd.DataFrame(
    {"yesterday": [20, 25, 30, 35], "summer": 1.0}, index=["20 °C", "25 °C", "30 °C", "35 °C"]
)
common.predict(after).round(1)

# %% [markdown]
# A straight line is least to be trusted after the hottest days, of which there are few: the last row's most
# extreme bound is above the decade's record of 43.3 °C. The intervals also assume that the errors of
# successive days are independent.
