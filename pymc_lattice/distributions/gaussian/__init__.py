"""Gaussian fields with a sparse precision."""
