"""Directional quantiles of several responses, and kernel-local quantiles."""
