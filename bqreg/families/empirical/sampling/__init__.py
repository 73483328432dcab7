"""The sampler of the empirical-likelihood posterior."""
