"""The likelihood of all three models, and the posterior density."""
