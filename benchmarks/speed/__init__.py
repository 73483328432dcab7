"""Timings and memory, beside other software where it fits the same model."""
