"""Labelled results: tables, predictions, summaries, plots and storage."""
