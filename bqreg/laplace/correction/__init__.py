"""Correct the draws' spread: `plan` chooses how from a pilot fit, and `steps` applies that choice."""
