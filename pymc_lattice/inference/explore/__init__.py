"""The posterior of the hyperparameters θ, from their marginal density."""
