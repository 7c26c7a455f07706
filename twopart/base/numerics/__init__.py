"""Arrays, matrices, optimisation, threads and compiled code. Nothing here knows of data frames."""
