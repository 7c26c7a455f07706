"""The probability of each transition, and the log-likelihood of a sample."""
