"""What is computed from a fit: predictions, indices, residuals, checks and comparisons."""
