"""The samplers of latent quantile models."""
