"""Directions, hyperplanes, contours and depth, on arrays."""
