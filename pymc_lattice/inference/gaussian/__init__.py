"""The Gaussian unknowns given θ and the sites: their layout, factor and kernels."""
