"""The kinds of random effect that a term of a model is made of."""
