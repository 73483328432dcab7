# %% [markdown]
# # A reference centile chart
#
# A raised concentration of glycosaminoglycans (GAG) in a child's urine can point to a metabolic disease. But
# the normal concentration falls steeply with age, so a paediatrician needs a chart. These are the
# measurements of 314 children, from MASS's `GAGurine`.
#
# The spread is roughly proportional to the typical concentration, so we fit the logarithm. The quantile of
# a logarithm is the logarithm of the quantile, so `original_scale=True` converts the results back exactly.

# %%
import pandas as pd

import bqreg

urine = bqreg.datasets.load("gag_urine")
levels = [0.03, 0.1, 0.5, 0.9, 0.97]
falling = bqreg.quantreg("log(GAG) ~ s(Age, shape='decreasing')", urine, levels).fit(seed=0)
falling.plot_quantiles(alpha=None, centiles=True, original_scale=True)

# %% [markdown]
# We know that the concentration does not rise with age, and `shape='decreasing'` says so. Without it, a few
# high values among the older children would make the upper centiles rise between the ages of 9 and 11.
#
# ## The chart as a table
#
# Here is the 97th centile at some ages, with the 95% interval for it.

# %%
ages = pd.DataFrame({"Age": [0.1, 1, 2, 5, 10, 15]}).set_index("Age", drop=False)
falling.get_prediction(ages, original_scale=True).summary_frame().loc[0.97].round(1)

# %% [markdown]
# Only about 9 of the children lie above this centile, so its intervals are wide, and they reach further up
# than down.
#
# ## Where does one child stand?
#
# `cdf` gives the centile of a measurement. Beyond the outermost fitted levels it rests on an assumed tail.

# %%
children = pd.DataFrame({"Age": [0.5, 4, 12], "GAG": [15.0, 15.0, 15.0]})
children.assign(centile=(100 * falling.cdf("GAG", children)).round(1))

# %% [markdown]
# The same concentration is low for an infant, high at four and above the top curve at twelve.
#
# ## Does the chart hold at every age?
#
# In each age band, about 10% of the children should lie above the 90th centile.

# %%
bands = pd.cut(urine.Age, [0, 1, 4, 10, 18], include_lowest=True)
falling.exceedances(by=bands).loc[0.9, ["observed", "expected"]].round(1)
