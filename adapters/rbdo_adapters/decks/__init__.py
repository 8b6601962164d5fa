"""Templates, and the files of a run."""
