"""Triangle meshes that are fine over a region and coarse in a margin around it."""
