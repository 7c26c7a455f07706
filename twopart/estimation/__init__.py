"""The two-part, Tobit and one-part models: their equations, checks and predictions."""
