"""A Gaussian process for what the simulator gets wrong, integrated out of the likelihood."""
