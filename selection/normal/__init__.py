"""The normal distribution in one and two dimensions, as compiled kernels, and Student's."""
