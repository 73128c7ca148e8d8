"""Lattice models as PyMC distributions, one file a model."""
