"""The design of a Dask frame, whose rows stay in their partitions."""
