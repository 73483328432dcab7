"""The thresholds by which a correction is chosen. None that the plan uses is compared with a draw."""

# A linear model is resampled if the curvature of some parameter rests on fewer rows than this, since the
# sandwich's standard errors are then noisy by a fifth or more.
EFFECTIVE_ROWS = 30
# Beside smooths, group effects or shrinkage priors fewer are enough: σ is calibrated there, so the posterior
# spans about as much as the estimate's error, and the other terms smooth the loss.
EFFECTIVE_ROWS_BESIDE_OTHERS = 10

# A fit is said to rest on ties if the rows on it weigh more than this many sds of their score. They can then
# balance the whole range of a 95% interval.
TIED_WEIGHT = 4.0
# The quantile of a discrete response is a staircase, which a smooth misses by up to half a step. Its band
# covers about 93% where a step is this many of the fit's sds, and soon much less.
STEP_OF_A_SMOOTH = 1.75

# Resampling is not chosen if one minimum takes more operations than this, or about a hundredth of a second.
MOST_WORK = 3e7
# Nor is it chosen for more linear parameters than this beside other terms, over all levels.
MOST_PARAMETERS_BESIDE_OTHERS = 300
# Beyond this, no dense matrix over all the parameters is formed.
MOST_DENSE_PARAMETERS = 3000
# Clusters that link more groups than this do not couple their effects, since a factor of the score's variance
# takes time cubic in that number.
MOST_LINKED_GROUPS = 100

# Half of the draws are separate minima, which the others repeat. A quarter are if one minimum takes more
# operations than this, since the minima then take most of the fit's time. They are no fewer than the least.
LITTLE_WORK, LEAST_DISTINCT = 1e4, 1000

# With fewer draws a parameter, noise in their covariance would inflate the sandwich, so H + P stands in.
DRAWS_PER_PARAMETER = 30
# With fewer draws for each row of a prior, that noise would make Bayes' rule overconfident.
DRAWS_PER_PRIOR_ROW = 10
# Other terms respond linearly to a prior, unless it moves the fit by more than this share of a typical
# residual. They are then refitted, since the share of rows below the fit would drift by over half a percent.
LARGE_PRIOR_SHIFT = 0.25

# The jackknife runs above this `jackknife.bias_risk`. Where the errors' spread trebles across the rows, the
# bias is about an eighth of that number, in standard errors. Below a quarter, its removal mostly adds noise.
BIAS_RISK = 2.0
# In standard deviations, how far skewness may put the median from the mean, so the median has a bias too.
MEDIAN_SHIFT = 0.25
# With this many short groups, the bias is about as large as the jackknife's noise, and half of it is removed.
GROUPS_AT_NOISE = 15
