"""Bases and transforms that learn from the training rows."""
