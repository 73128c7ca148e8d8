"""The tuned likelihoods: one file a family, and one table of them."""
