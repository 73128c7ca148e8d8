"""The fixed matrices of a lattice: Laplacians and stencils."""
