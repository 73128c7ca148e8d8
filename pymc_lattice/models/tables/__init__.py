"""Reads the numbers, counts and levels in a table."""
