"""PyTensor Ops over the numeric core."""
