"""The one way to evaluate an observation: at a draw, or with its predictor integrated out."""
