"""Sampling the surrogate posterior with NUTS, basin by basin."""
