"""Count hurdles, Cragg, Tobit and one-part models: each a row function and a surface."""
