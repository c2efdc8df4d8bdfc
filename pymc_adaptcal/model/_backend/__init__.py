"""All that leans on private or version-dependent parts of PyMC and PyTensor."""
