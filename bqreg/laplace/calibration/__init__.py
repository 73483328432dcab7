"""The choice of the Laplace scale σ."""
