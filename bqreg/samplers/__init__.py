"""Arrays in, draws out: no pandas and no names."""
