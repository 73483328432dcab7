"""The exact sampler for smooths and group effects, which the variational Gaussian steers."""
