"""Finds all of the posterior of the hyperparameters θ, before any chain starts."""
