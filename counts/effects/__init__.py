"""What a fit implies: predictions, elasticities, counterfactual paths and checks."""
