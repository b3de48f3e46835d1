"""One step, one run, its limits and its saved form."""
