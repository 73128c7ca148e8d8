"""Meshes of the whole Earth."""
