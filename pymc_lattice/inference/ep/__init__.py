"""Expectation propagation, which integrates the Gaussian unknowns out at one θ."""
