"""Checks that a fit can fail, and the report that gathers them."""
