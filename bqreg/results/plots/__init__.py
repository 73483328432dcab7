"""Figures. matplotlib is imported at first use."""
