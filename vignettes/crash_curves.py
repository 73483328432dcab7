# %% [markdown]
# # Smooths and variational Bayes: a simulated motorcycle crash
#
# A helmet's acceleration was recorded 133 times in the first 58 milliseconds of a simulated crash. How hard
# is the blow, when does it come, and how much do readings at the same moment differ? Both the location and
# the spread change quickly, so each quantile gets a smooth curve of its own.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import bqreg

mcycle = bqreg.datasets.load("mcycle")
levels = [0.1, 0.5, 0.9]
model = bqreg.quantreg("accel ~ s(times, basis='cosine')", mcycle, levels)
exact = model.fit(seed=0, progress=False)
exact.plot_quantiles()
exact.edf.round(1)

# %% [markdown]
# The cosine basis has 20 functions, under a prior that shrinks those of higher frequency more strongly. How
# much more is learnt at each level, and the effective degrees of freedom above say how much of the basis
# the data use.
#
# ## The blow, and the spread around it

# %%
grid = pd.DataFrame({"times": range(3, 58)}, index=pd.RangeIndex(3, 58, name="ms"))
quantiles = exact.predict(grid)
print(f"The median is lowest at {quantiles[0.5].idxmin()} ms and highest at {quantiles[0.5].idxmax()} ms.")
quantiles.assign(spread=quantiles[0.9] - quantiles[0.1]).loc[[8, 21, 31, 50]].round()

# %% [markdown]
# Nothing happens for 14 milliseconds. The median then falls to about -125 g at 21 ms, and rebounds to a third
# of that size 10 ms later. The gap between the 0.1 and 0.9 quantiles is several times wider in the rebound
# than before the blow, which no curve for the mean with one error variance could show.
#
# ## The same model by variational Bayes
#
# `method="vb"` replaces sampling with a search for the normal distribution closest to the posterior. It
# maximises a lower bound on the log marginal likelihood, and its intervals get the same correction as
# MCMC's.

# %%
fast = model.fit("vb", seed=0)
bands = {name: fit.get_prediction(grid).summary_frame() for name, fit in {"MCMC": exact, "VB": fast}.items()}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", width_ratios=[2, 1])
for (name, band), colour, dashes in zip(bands.items(), ["#0072B2", "#D55E00"], ["-", "--"], strict=True):
    left.plot(band.loc[0.9, "mean"], color=colour, linestyle=dashes, label=name)
    left.plot(band.loc[0.9, ["lower", "upper"]], color=colour, linestyle=dashes, linewidth=0.7)
left.set(xlabel="time (ms)", ylabel="acceleration (g)", title="The 0.9 quantile, with its 95% band")
left.legend(frameon=False)
right.plot(fast.lower_bound, "o-", color="#D55E00")
right.set(xlabel="iteration", ylabel="lower bound", title="The last ascent")
right.locator_params(axis="x", integer=True)
right.ticklabel_format(axis="y", useOffset=False)

widths = {name: band.upper - band.lower for name, band in bands.items()}
gap = abs(bands["VB"]["mean"] - bands["MCMC"]["mean"]) / (widths["MCMC"] / 3.92)
pd.DataFrame(
    {
        "largest gap, in standard errors": gap.groupby("tau").max(),
        "mean ratio of band widths": (widths["VB"] / widths["MCMC"]).groupby("tau").mean(),
    }
).round(2)

# %% [markdown]
# The curves agree to well within their uncertainty. The bands agree at the median, but in the tails the
# variational ones are a tenth or more too narrow. Only about 13 rows lie beyond each of those levels, so
# the posterior is skewed away from the data, and a normal distribution cannot match it.
#
# ## Does the basis matter?
#
# A variational fit is quick enough to repeat in cross-validation. Here are the held-out check losses of
# three bases, and of a straight line.

# %%
terms = {"line": "times"} | {basis: f"s(times, basis={basis!r})" for basis in ("ps", "cosine", "truncated")}
fold = pd.Series(range(len(mcycle)), mcycle.index) % 5
inside = mcycle.times.between(3, 55)  # the ends stay in every fit, so that no curve is extrapolated
losses = {
    name: sum(
        bqreg.quantreg(f"accel ~ {term}", mcycle[(fold != k) | ~inside], levels)
        .fit("vb", seed=0)
        .score(mcycle[(fold == k) & inside])
        for k in range(5)
    )
    / 5
    for name, term in terms.items()
}
pd.DataFrame(losses).T.round(1)

# %% [markdown]
# Every smooth about halves the line's loss, and the three differ little. So explore with `method="vb"`, and
# with a sample this small, report the tails' intervals from MCMC.
