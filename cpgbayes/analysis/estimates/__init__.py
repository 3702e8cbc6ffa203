"""The parameters and effects, and how well they are known."""
