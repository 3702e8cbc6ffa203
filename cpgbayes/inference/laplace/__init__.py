"""The quick fits: Laplace's approximation, its maximum, and the intervals around it."""
