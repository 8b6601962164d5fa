"""Uncertainty propagation: the distributions of responses at one design, and their Sobol indices."""
