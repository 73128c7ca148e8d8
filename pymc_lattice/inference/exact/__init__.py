"""Exact moves of the Gaussian unknowns, which test and mend the approximation."""
