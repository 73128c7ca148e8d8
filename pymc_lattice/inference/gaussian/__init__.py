"""The Gaussian unknowns given θ and a quadratic: their layout, factor and kernels."""
