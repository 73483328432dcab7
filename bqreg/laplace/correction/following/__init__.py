"""Perturb the score and find the new minimum of the actual loss, of which the sandwich is the first order."""
