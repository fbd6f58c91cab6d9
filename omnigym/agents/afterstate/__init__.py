"""The ``afterstate`` agent: it learns what each unit of stock is worth over the season."""
