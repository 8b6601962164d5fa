"""Distributions, dependence, intervals and Boolean events. Knows no model."""
