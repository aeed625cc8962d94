"""The search for the best bids."""
