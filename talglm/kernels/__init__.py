"""One block of rows to sums that can be merged. Knows no Dask and no files."""
