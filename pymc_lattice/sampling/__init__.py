"""Step methods and the sampling driver."""
