"""The window of a point pattern, its covariates, and the pieces that its integral adds up."""
