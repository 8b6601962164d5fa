"""Numbers, tables and readers: from a solver's output to responses."""
