"""Labelled results: the accessors that all families share, with tables, predictions and plots."""
