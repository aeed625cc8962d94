"""A generator firm that bids into a uniform-price auction."""
