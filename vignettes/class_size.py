# %% [markdown]
# # Class size and two test scores
#
# Project STAR assigned Tennessee pupils at random to small classes (13-17 pupils) or regular ones
# (22-26). Small classes raise the average score. Do they help throughout the joint distribution of
# mathematics and reading, or is some kind of pupil left behind? This follows section 5 of Guggisberg,
# "A Bayesian Approach to Multiple-Output Quantile Regression", on the first-grade scores.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import bqreg

star = bqreg.datasets.load("star").dropna(subset=["math", "read"])
star = star[star.class_type != "regular+aide"]
star.groupby("class_type", observed=True)[["math", "read"]].agg(["size", "mean"]).round(1)

# %% [markdown]
# ## Depth contours
#
# The contour at τ encloses the points that no straight line can cut off with less than a share τ of
# the pupils. Small levels give the outer contours. Scores are whole numbers, so `jitter` breaks their ties.

# %%
levels = [0.05, 0.2, 0.4]
classes = {name: star[star.class_type == name] for name in ("small", "regular")}
small, regular = (
    bqreg.quantreg("cbind(math, read) ~ 1", rows, levels, jitter=True).fit(seed=0)
    for rows in classes.values()
)
ax = regular.plot_contours(color="black", label="regular")
small.plot_contours(color="#0072B2", label="small", ax=ax)
pd.DataFrame({"small": small.tukey_median(), "regular": regular.tukey_median()}).round(1)

# %% [markdown]
# At every level the small classes' contour lies up and to the right, and the deepest point moves by more
# than ten points on both tests.
#
# ## Is the shift more than noise?
#
# `compare` measures how far a region's edge has moved along a direction, with a band that holds for all
# rows of the table at once. Each school had both kinds of class, and its pupils are alike, so the two
# fits above are not independent. One model with class type as a covariate, clustered by school, allows
# for that.
#
# The direction (1, 0) looks at the region's lowest mathematics scores, (0, 1) at its lowest reading
# scores and (1, 1) at its lowest totals: these are the pupils who might be left behind.

# %%
both = bqreg.quantreg("cbind(math, read) ~ class_type", star, levels, jitter=True).fit(
    seed=0, groups="school"
)
both.compare(at="small", other_at="regular", directions=[[1, 0], [1, 1], [0, 1]]).round(2)

# %% [markdown]
# The edges at τ = 0.2 and 0.4 rise by 12 to 15 points on each test, with bands that exclude zero. The
# outermost edge rises by 8 or 9 points. Those shifts are very probably positive too, but their bands come
# close to zero.
#
# ## Teachers' experience
#
# `local` fits the contours at chosen values of a covariate, weighting pupils by how near their teacher's
# experience is. Both kinds of class are pooled.

# %%
formula = "cbind(math, read) ~ local(experience, at=[1, 10, 20])"
tube = bqreg.quantreg(formula, star, [0.05, 0.2], jitter=True).fit(seed=0, groups="school")
_, panels = plt.subplots(1, 2, figsize=(10, 4.5), sharey=True, layout="constrained")
for tau, ax in zip([0.2, 0.05], panels, strict=True):
    tube.plot_slices(tau, ax=ax)
steps = {"1 to 10": (10, 1), "10 to 20": (20, 10)}
shifts = {
    name: tube.compare(tau=0.2, at=a, other_at=b, directions=[[1, 0], [0, 1]])
    for name, (a, b) in steps.items()
}
pd.concat(shifts, names=["years"]).round(2)

# %% [markdown]
# The central contour moves between 1 and 10 years of experience, and no further shift is clear after that.
#
# ## How much does a prior matter?
#
# `SphericalDepth` says that the contours are circles of given radii around the Tukey median. These are
# the paper's three strong priors on the small classes, with its fixed scale and its uncorrected posterior.
# The weak default is in black.

# %%
beliefs = {
    "near the median": bqreg.priors.SphericalDepth([0, 0, 0], radius_sd=1, tilt_sd=32),
    "no tilt": bqreg.priors.SphericalDepth([0, 0, 0], radius_sd=32, tilt_sd=0.01),
    "circles": bqreg.priors.SphericalDepth([65, 33, 10], radius_sd=1, tilt_sd=0.01),
}
_, panels = plt.subplots(1, 3, figsize=(12, 4.5), sharey=True, layout="constrained")
for (name, prior), ax in zip(beliefs.items(), panels, strict=True):
    model = bqreg.quantreg(
        "cbind(math, read) ~ 1", classes["small"], levels, prior=prior, scale=1.0, jitter=True
    )
    small.plot_contours(color="black", label="weak prior", ax=ax)
    model.fit(seed=0, cov_type="posterior").plot_contours(color="#D55E00", label=name, points=False, ax=ax)

# %% [markdown]
# The prior that puts the contours near the median shrinks the outer one most. The prior of no tilt holds
# each fitted line perpendicular to its direction. That changes little, since such lines can still enclose
# any convex shape. Insisting on circles of radius 65, 33 and 10 makes the outer contour a little rounder.
#
# ## Conclusion
#
# Small classes move the whole joint distribution of the two scores upwards. No level that was inspected
# shows a loss on either test, though the evidence is weakest for the lowest-scoring pupils.
