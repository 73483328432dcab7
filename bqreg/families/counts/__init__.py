"""Counted responses."""
