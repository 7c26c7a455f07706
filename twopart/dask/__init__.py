"""The two-part model on a Dask data frame, where a pass is a sum over partitions.

The user's process holds a pilot: a small sample that shows every level, range and cluster of the
whole. The ordinary code runs on it, and asks the partitions for each sum that it needs.
"""
