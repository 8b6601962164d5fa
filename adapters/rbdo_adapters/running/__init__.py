"""Processes, workers, and finding programs."""
