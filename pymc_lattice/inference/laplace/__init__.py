"""Laplace's approximation, which the search for modes climbs and from which the sites start."""
