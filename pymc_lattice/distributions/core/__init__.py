"""What the distributions share: arguments, precisions and the Gaussian random variable."""
