"""PyMC distributions, and the PyTensor Ops under them."""
