"""Hamiltonian Monte Carlo for linear problems, on the rows near the fit."""
