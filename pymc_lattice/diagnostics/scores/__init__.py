"""Scores by which to compare models of the same data."""
