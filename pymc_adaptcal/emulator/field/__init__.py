"""The Gaussian process for a simulator with more parameters than runs: nearly linear in them, and in weight space."""
