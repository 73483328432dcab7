"""Saved results: the file, the encoding of its values, and the classes that it may hold."""
