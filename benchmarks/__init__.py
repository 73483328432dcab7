"""Simulation studies and timings. README.md says what each folder holds and how to run it."""
