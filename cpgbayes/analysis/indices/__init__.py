"""How abundance has changed, and what standardising did."""
