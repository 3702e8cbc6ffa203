"""Whether a quick fit can stand in for the posterior and, if not, why."""
