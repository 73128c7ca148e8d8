"""Summaries, checks and model comparison, on the result of any sampler."""

import lazy_loader

# Moran's I and the tables do not need PyMC, which is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
