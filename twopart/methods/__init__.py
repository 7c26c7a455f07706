"""The five elasticity methods, each with the fit that it prescribes."""
