"""The five methods of estimating a price elasticity."""
