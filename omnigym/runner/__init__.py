"""Runs many independent jobs, on local cores or a cluster, and keeps their results."""
