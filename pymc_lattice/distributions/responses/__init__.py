"""The distributions of responses that PyMC lacks, and that the model reader must know."""
