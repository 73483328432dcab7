"""Bayesian empirical likelihood."""
