"""Chooses the exact sampler's settings: from the approximation, and then in warm-up."""
