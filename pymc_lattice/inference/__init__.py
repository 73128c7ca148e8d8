"""The posterior of a latent Gaussian model, apart from how it was read and how it is stored."""
