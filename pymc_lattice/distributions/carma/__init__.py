"""Stationary fields with a rational spectrum."""
