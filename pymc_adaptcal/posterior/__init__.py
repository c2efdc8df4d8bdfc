"""The surrogate posterior over NumPy arrays: its density, modes, particles and basins."""
