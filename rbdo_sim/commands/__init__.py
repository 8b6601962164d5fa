"""The jobs around a design run: analysis, trials, series of runs, new studies, status and the cache."""
