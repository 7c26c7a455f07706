"""The two-part model on a Dask data frame, where a pass is a sum over partitions."""
