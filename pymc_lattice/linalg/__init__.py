"""Sparse and fast-transform linear algebra, on NumPy arrays."""
