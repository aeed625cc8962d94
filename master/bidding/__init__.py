"""The search for a firm's best bids in a uniform-price auction."""
