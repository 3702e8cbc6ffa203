"""The full posterior, by NUTS in coordinates that a quick fit makes nearly standard normal."""
