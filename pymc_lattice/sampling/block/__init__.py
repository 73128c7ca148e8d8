"""The block sampler: all Gaussian unknowns move together with their hyperparameters."""
