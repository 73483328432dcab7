"""Corrections that give posterior draws the sampling covariance of the estimate."""
