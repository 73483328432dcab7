"""Fitting with the asymmetric Laplace working likelihood."""
