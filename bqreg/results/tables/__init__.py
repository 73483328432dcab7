"""Tables of estimates, summaries and exports."""
