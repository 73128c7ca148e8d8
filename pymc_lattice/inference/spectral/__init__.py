"""Full grids with Normal data, where a fast transform replaces the sparse factor."""
