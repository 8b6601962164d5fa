"""The only door to the true models: cache, workers, counts and budget."""
