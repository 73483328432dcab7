"""Corrections, diagnostics and geometry on arrays of draws."""
