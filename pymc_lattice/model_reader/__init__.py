"""Reads a PyMC model as Gaussian unknowns, a linear predictor and hyperparameters."""
