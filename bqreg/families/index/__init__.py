"""Single-index smooths."""
