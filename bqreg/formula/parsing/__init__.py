"""Formula text to terms, before any row is read."""
