"""Safety-stock tables: finding the best one, playing it, and its CSV file."""
