"""Linear models on a Dask frame, which is never in memory as a whole."""
