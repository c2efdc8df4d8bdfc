"""The emulator of a stochastic simulator: a smooth mean, and a scatter whose covariance changes with θ."""
