"""Workers from a batch queue, for a study with `[cluster]`."""
