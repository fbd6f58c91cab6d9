"""The scenario, and the stream table that every other part reads."""
