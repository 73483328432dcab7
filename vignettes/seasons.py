# %% [markdown]
# # A seasonal surface: tomorrow's temperature
#
# How much does one day's maximum temperature in Melbourne say about the next? That depends on the season. In
# summer a hot day may be followed by another, or by a cool change. In winter little happens either way.
#
# A surface lets the two variables interact. Its margin in the day of the year is cyclic, so that 31 December
# joins 1 January. We fit 1981-1985 and keep 1986-1990 for checking.

# %%
import numpy as np
import pandas as pd

import bqreg

days = bqreg.datasets.load("melbourne")
days = days.assign(day=np.arange(len(days)) % 365, yesterday=days.tmax.shift()).dropna()
early, late = days[days.time < 1986], days[days.time >= 1986]
late = late[late.yesterday.between(early.yesterday.min(), early.yesterday.max())]
levels = [0.05, 0.5, 0.95]

formula = "tmax ~ te(day, yesterday, k=8, basis=('cyclic', 'ps'), period=(0, 365))"
surface = bqreg.quantreg(formula, early, levels).fit(seed=0)
surface.plot_smooth(tau=[0.05, 0.95])

# %% [markdown]
# Each map shows the quantile less its average, and is blank where there are no data: no July day is hot. The
# upper quantile climbs with yesterday's temperature. The lower one hardly does, since a cool change can end
# any heat wave.
#
# ## Two slices
#
# Holding the day fixed gives the quantiles for one time of the year.

# %%
yesterday = {"15 January": (14, [20, 30, 38]), "15 July": (195, [11, 14, 17])}
pd.concat(
    {
        name: surface.predict(pd.DataFrame({"day": day, "yesterday": values}, index=values))
        for name, (day, values) in yesterday.items()
    },
    names=["date", "yesterday"],
).round(1)

# %% [markdown]
# After a very hot January day the 90% band is over 20 degrees wide. In July it is about a quarter of that.
#
# ## Is the interaction worth having?
#
# The held-out check loss compares the surface with simpler models. Lower is better.

# %%
season = "s(day, basis='cyclic', period=(0, 365))"
formulas = {"season": f"tmax ~ {season}", "additive": f"tmax ~ {season} + s(yesterday)"}
fits = {name: bqreg.quantreg(text, early, levels).fit("vb", seed=0) for name, text in formulas.items()}
pd.DataFrame({name: fit.score(late) for name, fit in (fits | {"surface": surface}).items()}).T.round(3)

# %%
band = surface.predict(late)
print(f"The 90% band holds {late.tmax.between(band[0.05], band[0.95]).mean():.1%} of the later days.")

# %% [markdown]
# Yesterday's temperature matters a great deal. The interaction adds a little more, mostly to the upper
# quantile.
