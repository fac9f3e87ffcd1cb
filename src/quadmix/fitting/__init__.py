"""The stages of a fit, wired together for each family and for data on Dask."""
