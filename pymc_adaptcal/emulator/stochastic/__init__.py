"""What a stochastic simulator adds: a scatter about its mean, whose covariance changes with the inputs."""
