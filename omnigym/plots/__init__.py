"""Pictures. Each function returns a matplotlib ``Figure``; none touches pyplot's global state."""
