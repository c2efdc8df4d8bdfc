"""A Gaussian process conditioned on Jacobians as well as outputs, and the check that they agree."""
