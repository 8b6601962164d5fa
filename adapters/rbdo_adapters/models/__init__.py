"""Formulas, functions, commands and Dakota drivers, and their fingerprints."""
