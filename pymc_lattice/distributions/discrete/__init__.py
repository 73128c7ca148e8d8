"""Fields of counts and of binary values."""
