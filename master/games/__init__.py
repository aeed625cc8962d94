"""Nash games between two-stage players."""
