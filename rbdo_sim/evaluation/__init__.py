"""The only door to the true model: cache, workers, counts and budget."""
