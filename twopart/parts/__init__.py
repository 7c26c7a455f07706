"""The two parts: their likelihoods, fitting and predictions."""
