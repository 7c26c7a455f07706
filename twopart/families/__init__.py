"""The families of an outcome: binary, generalized linear, truncated and censored."""
