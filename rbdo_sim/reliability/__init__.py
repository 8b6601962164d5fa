"""Failure probabilities at one design: first and second order, systems, intervals and sampling."""
