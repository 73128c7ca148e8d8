"""Graphs and grids: which sites exist, and which are neighbours."""
