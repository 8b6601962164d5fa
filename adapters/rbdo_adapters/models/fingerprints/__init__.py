"""Finding all that decides a model's output, so that an edit never meets old values."""
