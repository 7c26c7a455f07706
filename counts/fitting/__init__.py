"""Finding the maximum, what it leaves undetermined, and tests between nested fits."""
