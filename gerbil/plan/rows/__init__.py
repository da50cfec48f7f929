"""Plans for other rows: groups, resamples, new rows, and the sample of a Dask frame."""
