"""The samplers, their diagnostics, and the posterior of derived quantities."""
