"""Summaries, checks and model comparison, on the result of any sampler."""
