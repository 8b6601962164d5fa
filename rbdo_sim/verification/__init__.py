"""Measuring a design on the true model, and correcting the working targets until it passes."""
