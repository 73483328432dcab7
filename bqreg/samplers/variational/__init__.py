"""Variational Bayes: a Gaussian for the coefficients, and factors for the variances."""
