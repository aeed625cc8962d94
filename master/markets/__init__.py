"""The electricity market with forward contracts."""
