"""Games of several leaders who share their followers."""
