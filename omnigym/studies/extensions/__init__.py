"""Four questions that the paper leaves open. Each module's ``run`` returns plain data."""
