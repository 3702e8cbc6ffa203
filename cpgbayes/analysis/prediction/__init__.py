"""What a fit expects of some rows."""
