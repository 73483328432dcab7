"""Survival times, whose censoring is seen only where it binds."""
