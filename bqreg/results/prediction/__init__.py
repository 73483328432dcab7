"""Predicted quantiles, their bands, the distributions that they imply, and their scores."""
