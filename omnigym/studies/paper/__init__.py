"""The numerical study of the paper, computed anew. ``omnigym paper`` runs it."""
