"""Likelihoods, covariances, and the errors of derived estimates."""
