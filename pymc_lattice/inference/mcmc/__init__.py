"""The exact sampler's moves. Each takes frozen settings, and knows nothing of adaptation."""
