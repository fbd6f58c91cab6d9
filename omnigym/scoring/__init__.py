"""Scores: exact where the equations describe the policy, and otherwise simulated."""
