"""Latent quantile models and stochastic frontiers."""
