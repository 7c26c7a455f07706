"""Covariances: the sandwich, the jackknife, the bootstrap and survey designs."""
