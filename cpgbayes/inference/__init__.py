"""Ways to fit a described model, each of which returns a `Result`."""
