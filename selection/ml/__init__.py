"""Maximum likelihood, and Heckman's two steps."""
