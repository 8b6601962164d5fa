"""Runs a model at a point: formulas, a Python function, a command or a Dakota driver. Internal to rbdo-sim."""
