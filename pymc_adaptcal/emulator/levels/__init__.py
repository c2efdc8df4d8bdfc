"""A fine simulator as its coarse model times a factor, plus a correction (Kennedy and O'Hagan, 2000)."""
