"""What every run shares: options, the driver of its loop, its bounds and its result."""
